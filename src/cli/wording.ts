/** Values as they appear in messages. */

export const number = (count: number) => count.toLocaleString('en');

export const counted = (count: number, noun: string) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

/** Spells control characters as JSON does, so that a terminal shows them and does not obey them. */
export function visible(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function quoted(text: string): string {
  return `"${visible(text.length > 60 ? `${text.slice(0, 60)}…` : text)}"`;
}

export function listed(texts: readonly string[], most = 12): string {
  return texts.slice(0, most).map(quoted).join(', ') + (texts.length > most ? ', …' : '');
}
