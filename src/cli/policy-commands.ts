// The flags of `countersign policy` and its commands.
import { Argument, type Command, Option } from 'commander';
import { DEFAULTS } from '../defaults.ts';
import type { ConvertFlags } from './commands/convert.ts';
import type { DiffFlags } from './commands/diff.ts';
import type { DraftFlags } from './commands/draft.ts';
import type { CheckFlags, ImportFlags } from './commands/policy.ts';
import type { PublishersFlags } from './commands/publishers.ts';
import type { TestFlags } from './commands/test.ts';
import {
  addLoginOptions,
  addOfferOptions,
  addTufOptions,
  customWorkload,
  examples,
  excludeNamespace,
  imageTimeout,
  kubeconfig,
  listOption,
  option,
  outputOption,
  ownNamespace,
  pullSecret,
  tufUpdate,
} from './options.ts';
import type { Finish } from './output.ts';

export function addPolicy(program: Command, finish: Finish): void {
  const load = (): Promise<typeof import('./commands/policy.ts')> => import('./commands/policy.ts');
  const policy = program
    .command('policy')
    .description('draft, check, compare, test, import and convert policies')
    .addHelpText(
      'after',
      examples(
        'countersign policy draft --out policy',
        'countersign policy check /etc/containers',
        'countersign policy import /etc/containers > policy.yaml',
      ),
    );
  addDraft(policy, finish);
  addPublishers(policy, finish);
  policy
    .command('check')
    .description('validate a policy, and warn of what is probably not meant')
    .argument('<path>')
    .addOption(option('--namespace-policy', 'apply the stricter rules of a namespace policy'))
    .addOption(option('--strict', 'exit with 1 if there are warnings'))
    .addHelpText('after', examples('countersign policy check /etc/containers'))
    .action(async (path: string, flags: CheckFlags) => finish(await (await load()).check(path, flags)));
  addDiff(policy, finish);
  addTest(policy, finish);
  policy
    .command('import')
    .description('print a ConfigMap with a policy and every file that it needs')
    .argument('<directory>')
    .option('--name <name>', "the ConfigMap's name", 'imported')
    .option('-n, --namespace <name>', "the ConfigMap's namespace", DEFAULTS.ownNamespace)
    .option('--namespace-policy', "mark it as a team's policy, which governs that namespace alone")
    .addOption(new Option('--mode <mode>', 'set the mode').choices(['enforce', 'warn', 'audit']))
    .addHelpText('after', examples('countersign policy import /etc/containers --mode audit | kubectl apply -f -'))
    .action(async (directory: string, flags: ImportFlags) =>
      finish(await (await load()).importDirectory(directory, flags)),
    );
  policy
    .command('convert')
    .description('print ConfigMaps for the image policies of Kyverno, policy-controller, OpenShift or Notation')
    .argument('[file...]', 'a manifest, a folder of them, or - for standard input, which is the default')
    .option('--approximate', 'take a near equivalent that admits a little more, where there is no exact one')
    .option('--registry-ca <file>', 'a PEM file with the CAs of private registries, to put into each policy')
    .option(
      '--trusted-root <[name=]file>',
      "the trusted_root.json of a TrustRoot's or an attestor's TUF repository; repeatable",
      (value, previous?: string[]) => [...(previous ?? []), value],
    )
    .option('--trust-store <directory>', "Notation's truststore (default: the one beside the trust policy)")
    .option('-n, --namespace <name>', "Countersign's namespace, for the cluster policies", DEFAULTS.ownNamespace)
    .addOption(
      new Option('--mode <mode>', "set the mode, in place of the source's").choices(['enforce', 'warn', 'audit']),
    )
    .addHelpText(
      'after',
      examples('kubectl get clusterpolicies -o yaml | countersign policy convert - > policy.yaml') +
        '\n\nExit status: 0 all translated, 1 something could not be translated, 2 bad usage or input.',
    )
    .action(async (files: string[], flags: ConvertFlags) =>
      finish(await (await import('./commands/convert.ts')).convert(files, flags)),
    );
  policy
    .command('schema')
    .description('print the JSON Schema of policy.json or of countersign.yaml')
    .addArgument(new Argument('<kind>').choices(['policy', 'settings']))
    .addHelpText('after', examples('countersign policy schema settings > settings.schema.json'))
    .action(async (kind: 'policy' | 'settings') => finish((await load()).schema(kind)));
}

function addDraft(policy: Command, finish: Finish): void {
  const command = policy
    .command('draft')
    .description('write a policy that admits what a cluster runs, and trusts only the signers that it has verified')
    .argument('[image...]', 'images to look at, in place of a cluster')
    .requiredOption('--out <directory>', 'the folder to write the policy into')
    .option('--force', 'write over the files that are there')
    .addOption(
      listOption('-f, --file <path>', 'manifests to look at, in place of a cluster: a file, a folder or -; repeatable'),
    )
    .addOption(option('--policy <path>', 'a policy to add to, whose mirrors, mode, bans and scopes stay as they are'));
  addOfferOptions(command)
    .addOption(option('--registry-ca <file>', 'a PEM file with the CAs of private registries, to put into the policy'))
    .addOption(kubeconfig())
    .addOption(ownNamespace())
    .addOption(
      new Option(
        '-n, --namespace <name>',
        'look at this namespace alone; also that of images and manifests that name none',
      ),
    )
    .addOption(excludeNamespace())
    .addOption(pullSecret())
    .addOption(customWorkload())
    .addOption(outputOption('text', 'json'))
    .addOption(imageTimeout('90s'));
  addTufOptions(addLoginOptions(command), tufUpdate())
    .addHelpText(
      'after',
      examples(
        'countersign policy draft --out policy --key cosign.pub',
        'helm template ./chart | countersign policy draft -f - --policy policy --out policy --force',
      ) + '\n\nExit status: 0 the draft was written, 2 bad usage or input, 3 the cluster could not be read.',
    )
    .action(async (images: string[], flags: DraftFlags) =>
      finish(await (await import('./commands/draft.ts')).draft(images, flags)),
    );
}

function addDiff(policy: Command, finish: Finish): void {
  policy
    .command('diff')
    .description('say what a change of policy admits and refuses, with no network')
    .argument('<old>')
    .argument('<new>')
    .addOption(outputOption('text', 'markdown', 'json'))
    .addOption(ownNamespace())
    .addHelpText(
      'after',
      examples('countersign policy diff main/policies policies --output markdown') +
        '\n\nExit status: 0 NEW admits nothing that OLD refuses, 1 it may, 2 bad usage or input.',
    )
    .action(async (oldPath: string, newPath: string, flags: DiffFlags) =>
      finish(await (await import('./commands/diff.ts')).diff(oldPath, newPath, flags)),
    );
}

function addTest(policy: Command, finish: Finish): void {
  const command = policy
    .command('test')
    .description('check that a policy allows and denies the images that it should')
    .argument('<tests>', 'a YAML list of {image, namespace, expect}, where expect is allow, deny or a code')
    .addOption(
      listOption('--policy <path>', 'a policy folder or file, or ConfigMaps; repeatable').makeOptionMandatory(),
    )
    .addOption(
      new Option('--record <directory>', 'also save what the registries hold about the images').conflicts('recording'),
    )
    .addOption(option('--recording <directory>', 'answer from what --record saved, and ask no registry'))
    .addOption(outputOption('text', 'json'))
    .addOption(imageTimeout('90s'));
  addTufOptions(addLoginOptions(command), tufUpdate())
    .addHelpText(
      'after',
      examples(
        'countersign policy test --policy policies tests.yaml --record recording',
        'countersign policy test --policy policies tests.yaml --recording recording',
      ) + '\n\nExit status: 0 every test passed, 1 one did not, 2 bad usage or input.',
    )
    .action(async (file: string, flags: TestFlags) =>
      finish(await (await import('./commands/test.ts')).test(file, flags)),
    );
}

function addPublishers(policy: Command, finish: Finish): void {
  policy
    .command('publishers')
    .description('list the publishers whose way of signing is known, or print one as a policy')
    .argument('[name]')
    .addOption(outputOption('text', 'json'))
    .addHelpText('after', examples('countersign policy publishers', 'countersign policy publishers argo-cd'))
    .action(async (name: string | undefined, flags: PublishersFlags) =>
      finish((await import('./commands/publishers.ts')).publishers(name, flags)),
    );
}
