import { setDefaultAutoSelectFamilyAttemptTimeout } from 'node:net';
import { CommanderError } from 'commander';
import { InputError, messageOf, systemCodeOf } from '../support/errors.ts';
import { printable } from '../support/text.ts';
import { EXIT, type ExitCode, printProblem } from './output.ts';
import { createProgram } from './program.ts';

export async function main(argv: readonly string[]): Promise<never> {
  // Node's own status for a crash is 1, which would read as a denial.
  process.on('uncaughtException', (error) => {
    process.stderr.write(`countersign: ${error.stack ?? error.message}\n`);
    process.exit(EXIT.error);
  });
  // A reader such as `head` may close the pipe early; the verdict still decides the status.
  process.stdout.on('error', (error) => {
    if (systemCodeOf(error) !== 'EPIPE') throw error;
  });
  // Node gives up on an address after 250 ms if the host has another, which a distant server cannot meet.
  setDefaultAutoSelectFamilyAttemptTimeout(2500);
  const code = await run(argv);
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((flushed) => stream.write('', flushed))),
  );
  // Requests that no verdict waits for may still be open.
  process.exit(code);
}

async function run(argv: readonly string[]): Promise<ExitCode> {
  let code: ExitCode = EXIT.error;
  try {
    await createProgram((result) => (code = result)).parseAsync(argv);
    return code;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.allow : EXIT.usage;
    printProblem(`countersign: ${printable(messageOf(error), 4000)}`);
    return error instanceof InputError ? EXIT.usage : EXIT.error;
  }
}
