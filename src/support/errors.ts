/** Something a user supplied is wrong. The message names the cause and is safe to show. */
export class InputError extends Error {
  override name = 'InputError';
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function isMissingFile(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR'].includes(systemCodeOf(error) ?? '');
}

/** Node's codes for a module that did not load, and for a process that is out of file handles or memory. */
const LOAD_FAILURE =
  /^(?:(?:ERR_)?MODULE_NOT_FOUND|ERR_DLOPEN_FAILED|ERR_MEMORY_ALLOCATION_FAILED|EMFILE|ENFILE|ENOMEM)$/;

/**
 * True if this error or one of its causes is a failure of the process, such as a failed import or a lack of memory,
 * rather than bad input.
 */
export function isLoadFailure(error: unknown): boolean {
  return LOAD_FAILURE.test(systemCodeOf(error) ?? '') || (error instanceof Error && isLoadFailure(error.cause));
}

/** Runs `work`, and rethrows any error as an `InputError` whose message is prefixed with `place`. */
export function at<T>(place: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw located(place, error);
  }
}

export function located(place: string, error: unknown): InputError {
  return new InputError(`${place}: ${messageOf(error)}`, { cause: error });
}
