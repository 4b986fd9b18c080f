/** The rule for a name. The page checks it while the editor is still open, and the server checks it again. */
export function problemWithName(name: string): string | undefined {
  if (name.length === 0) return 'A name cannot be empty.';
  return name.length > 200 ? 'A name has at most 200 characters.' : undefined;
}
