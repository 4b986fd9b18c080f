/** Values as they appear in messages. */

export const number = (count: number) => count.toLocaleString('en');

export const counted = (count: number, noun: string) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

/** Spells control characters as JSON does, so that a terminal shows them and does not obey them. */
export function visible(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Any text may quote a URI: an error of the driver's, or of a mistyped option. */
export function withoutPasswords(text: string): string {
  return text.replace(/(mongo[\w+]*:\/*[^:/\s]*:).*@/gi, '$1****@').replace(/(password=)[^&\s]*/gi, '$1****');
}

export function quoted(given: string): string {
  // Ahead of the cut, which may take the "@" that ends a password.
  const text = withoutPasswords(given.slice(0, 2000));
  return `"${visible(text.length > 60 ? `${text.slice(0, 60)}…` : text)}"`;
}

export function listed(texts: readonly string[], most = 12): string {
  return texts.slice(0, most).map(quoted).join(', ') + (texts.length > most ? ', …' : '');
}
