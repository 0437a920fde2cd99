/** Returns what `work` throws or rejects with. Fails the test if it succeeds. */
export async function errorOf(work) {
  try {
    await work();
  } catch (error) {
    return error;
  }
  throw new Error('expected an error, and there was none');
}

/** Returns the denial code and reason of the SignatureFault that `work` throws, as `code: reason`. */
export async function denialOf(work) {
  const error = await errorOf(work);
  if (!error.denial) throw error;
  return `${error.denial.code}: ${error.denial.reason}`;
}
