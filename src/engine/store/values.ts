/** Named values of any kind: a document, or a part of one. */
export type Fields = Record<string, unknown>;
export type Sort = Record<string, 1 | -1>;

export function isPlainObject(value: unknown): value is Fields {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** A string that two ids or scope values share exactly when the server would call them equal. */
export function valueKey(value: unknown): string {
  if (value == null) return '';
  if (typeof value === 'string') return `s${value}`;
  if (typeof value !== 'object') return `n${value}`;
  const object = value as { _bsontype?: string; toHexString(): string; value(): Uint8Array };
  if (object._bsontype === 'ObjectId') return `o${object.toHexString()}`;
  if (object._bsontype === 'Binary') return `b${Buffer.from(object.value()).toString('hex')}`;
  if (object._bsontype) return `n${object}`;
  if (value instanceof Uint8Array) return `b${Buffer.from(value).toString('hex')}`;
  return `j${JSON.stringify(value)}`;
}

export function sameValue(a: unknown, b: unknown): boolean {
  return a === b || valueKey(a) === valueKey(b);
}

/** A document or a subdocument as the driver will send it, past its getters. Any other value stays as it is. */
export function asSent<T>(value: T): T {
  return Object(value).toBSON?.() ?? value;
}

/** Whether a value that should be a list holds anything. */
export function hasItems(value: unknown): boolean {
  return [value ?? []].flat().length > 0;
}

/** Null, undefined and the empty string all mean "no parent". */
export function parentOrNull(id: unknown): unknown {
  return id === undefined || id === '' ? null : id;
}

export function getPath(fields: Fields, path: string): unknown {
  const dot = path.indexOf('.');
  const name = dot < 0 ? path : path.slice(0, dot);
  // A row that has yet to be sent may hold a Map. That of Mongoose would run getters in its own `get`.
  const inner = fields instanceof Map ? Map.prototype.get.call(fields, name) : fields[name];
  if (dot < 0) return inner;
  return inner == null ? undefined : getPath(inner as Fields, path.slice(dot + 1));
}

/** A copy of `fields` with values set at dotted paths. The original is left as it is. */
export function withPaths<T extends Fields>(fields: T, values: Fields): T {
  const copy: Fields = { ...fields };
  for (const [path, value] of Object.entries(values)) {
    const dot = path.indexOf('.');
    if (dot < 0) {
      copy[path] = value;
      continue;
    }
    const head = path.slice(0, dot);
    const inner = withPaths((copy[head] ?? {}) as Fields, { [path.slice(dot + 1)]: value });
    copy[head] = Array.isArray(copy[head]) ? Object.assign([], inner) : inner;
  }
  return copy as T;
}

export function omit<T extends Fields>(fields: T, ...keys: string[]): T {
  const copy = { ...fields };
  for (const key of keys) delete copy[key];
  return copy;
}

/** Those of the keys that have a value. */
export function pick(fields: Fields, keys: readonly string[]): Fields {
  const picked: Fields = {};
  for (const key of keys) if (fields[key] !== undefined) picked[key] = fields[key];
  return picked;
}

/** Whether `path` is `outer` or lies inside it. */
export function isWithin(path: string, outer: string): boolean {
  return path === outer || path.startsWith(`${outer}.`);
}

export function overlaps(a: string, b: string): boolean {
  return isWithin(a, b) || isWithin(b, a);
}
