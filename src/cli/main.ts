import { setDefaultAutoSelectFamilyAttemptTimeout } from 'node:net';
import { CommanderError } from 'commander';
import { InputError, messageOf, systemCodeOf } from '../support/errors.ts';
import { printable } from '../support/text.ts';
import { EXIT, type ExitCode, printProblem } from './output.ts';
import { createProgram } from './program.ts';

export async function main(argv: readonly string[]): Promise<never> {
  // Node exits with 1 on a crash, but exit code 1 means "denied" here, so a script would mistake the crash for a
  // denial.
  process.on('uncaughtException', (error) => {
    process.stderr.write(`countersign: ${error.stack ?? error.message}\n`);
    process.exit(EXIT.error);
  });
  // A reader such as `head` may close the pipe early. Ignore that, so that the exit code still reflects the verdict.
  process.stdout.on('error', (error) => {
    if (systemCodeOf(error) !== 'EPIPE') throw error;
  });
  // Happy Eyeballs tries a host's next address after 250 ms by default, which is too short for a distant server.
  setDefaultAutoSelectFamilyAttemptTimeout(2500);
  const code = await run(argv);
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((flushed) => stream.write('', flushed))),
  );
  // Exit explicitly: requests whose results are no longer needed may still be open.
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
