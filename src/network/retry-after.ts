/** Reads a Retry-After header, which is a number of seconds or a date. Returns 0 if it is absent or malformed. */
export function retryAfterMs(header: string | string[] | undefined): number {
  const value = String(header);
  return Math.max(0, (/^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()) || 0);
}
