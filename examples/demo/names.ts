/** The rules for names, which the page and the server share. */

export function problemWithName(name: string): string | undefined {
  if (name.length === 0) return 'A name cannot be empty.';
  return name.length > 200 ? 'A name has at most 200 characters.' : undefined;
}

/** The characters that Unicode does not take apart into a plain letter and an accent. */
const PLAIN: Record<string, string> = { æ: 'ae', œ: 'oe', ß: 'ss', ø: 'o', ł: 'l', đ: 'd', ı: 'i', ς: 'σ', '’': "'" };

/** Drops case and accents, so that "pinatas" finds "Piñatas". */
export function fold(text: string): string {
  const withoutAccents = text.normalize('NFKD').replace(/[\u0300-\u036f]/g, '');
  return [...withoutAccents.toLowerCase()].map((letter) => PLAIN[letter] ?? letter).join('');
}
