// The arguments of the commands for people on call. program.ts has the others.
import { type Command, Option } from 'commander';
import type { BreakGlassFlags } from './commands/break-glass.ts';
import type { StatusFlags } from './commands/status.ts';
import { examples, kubeconfig, outputOption, ownNamespace, parseDurationArgument } from './options.ts';
import type { Finish } from './output.ts';

export function addStatus(program: Command, finish: Finish): void {
  program
    .command('status')
    .description('say what protects the cluster now')
    .addOption(kubeconfig())
    .addOption(ownNamespace())
    .addOption(outputOption('text', 'json'))
    .addHelpText(
      'after',
      examples('countersign status') +
        '\n\nExit status: 0 the webhook is active and a valid cluster policy enforces, 1 not so, 3 not known.',
    )
    .action(async (flags: StatusFlags) => finish(await (await import('./commands/status.ts')).status(flags)));
}

export function addBreakGlass(program: Command, finish: Finish): void {
  program
    .command('break-glass')
    .description('admit images in one namespace for a short time, whatever the policies demand; bans still hold')
    .argument('[image...]', 'each is one tag or one digest')
    .addOption(new Option('-n, --namespace <name>', 'where the images may run'))
    .addOption(new Option('--for <duration>', 'how long, such as 2h').argParser(parseDurationArgument))
    .addOption(new Option('--reason <text>', 'why; shown in the Event, the log, the alert and each warning'))
    .addOption(new Option('--list', 'show what is open').conflicts(['end', 'for', 'reason']))
    .addOption(
      new Option('--end', 'end what is open for these images, in this namespace, or both').conflicts(['for', 'reason']),
    )
    .addOption(kubeconfig())
    .addOption(ownNamespace())
    .addOption(outputOption('text', 'json'))
    .addHelpText(
      'after',
      examples(
        "countersign break-glass registry.example.com/team/app:1.0.1 --namespace shop --for 2h --reason 'CI is down'",
        'countersign break-glass --list',
        'countersign break-glass --end --namespace shop',
      ) + '\n\nExit status: 0 done, 1 refused, 2 bad usage, 3 could not ask the cluster or Countersign.',
    )
    .action(async (images: string[], flags: BreakGlassFlags) =>
      finish(await (await import('./commands/break-glass.ts')).breakGlass(images, flags)),
    );
}
