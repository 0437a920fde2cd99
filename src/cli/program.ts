import { readFileSync } from 'node:fs';
import { Command, Option } from 'commander';
import type { ServeFlags } from '../service/flags.ts';
import { DEFAULTS } from '../defaults.ts';
import type { AuditFlags } from './commands/audit.ts';
import type { InspectFlags } from './commands/inspect.ts';
import type { VerifyFlags } from './commands/verify.ts';
import { addBreakGlass, addStatus } from './incident-commands.ts';
import {
  addLoginOptions,
  addOfferOptions,
  addTufOptions,
  customWorkload,
  durationOption,
  examples,
  excludeNamespace,
  imageTimeout,
  integerOption,
  kubeconfig,
  listOption,
  option,
  outputOption,
  ownNamespace,
  parseDurationArgument,
  pullSecret,
  tidyEnvironment,
  tufUpdate,
} from './options.ts';
import type { Finish } from './output.ts';
import { addPolicy } from './policy-commands.ts';

const POLICY_PATH = 'a policy directory or file, a ConfigMap manifest, or a folder of those manifests; repeatable';
const EXIT_CODES =
  '\nExit status: 0 all allowed, 1 something denied, 2 bad usage or invalid policy, 3 could not decide.';

const receipts = (): Option =>
  option('--receipts <name>', "keep allows in the ConfigMaps NAME-0 to NAME-15, in Countersign's namespace");
const staleTtl = (): Option =>
  durationOption('--stale-ttl', 'how long an allow stands in while its registry is down', DEFAULTS.staleTtl);

/** Builds the command-line parser. Each command is imported lazily, to keep start-up fast. */
export function createProgram(finish: Finish): Command {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
    version: string;
  };
  const program = new Command('countersign')
    .description('Admits a pod only if its images are signed as policy demands.')
    .version(version)
    .exitOverride()
    .configureOutput({ getOutHasColors: () => false, getErrHasColors: () => false })
    .showHelpAfterError('(add --help for usage)')
    .addHelpText(
      'after',
      examples(
        'countersign policy draft --out policy',
        'countersign audit --policy policy',
        'countersign status',
        'countersign inspect registry.example.com/team/app:1.0',
        'countersign verify --policy /etc/containers registry.example.com/team/app:1.0',
      ),
    );
  for (const add of [addServe, addVerify, addInspect, addAudit, addStatus, addBreakGlass, addPolicy])
    add(program, finish);
  for (const parent of [program, ...program.commands])
    parent.hook('preSubcommand', (_, command) => tidyEnvironment(command, process.env));
  return program;
}

function addServe(program: Command, finish: Finish): void {
  const command = program
    .command('serve')
    .description('run the admission webhook')
    .addOption(listOption('--policy <path>', `${POLICY_PATH}. Without --kubeconfig, no cluster is used`))
    .addOption(kubeconfig())
    .addOption(ownNamespace())
    .addOption(option('--host <address>', 'the address to listen on (default: all)'))
    .addOption(integerOption('--port <port>', 'HTTPS: /validate and /mutate', 0, 65535).default(8443))
    .addOption(integerOption('--ops-port <port>', 'HTTP: /healthz, /readyz and /metrics', 0, 65535).default(8080))
    .addOption(option('--tls-cert <file>', 'the serving certificate; reloaded when it changes'))
    .addOption(option('--tls-key <file>', 'its private key'))
    .addOption(
      option('--tls-secret <name>', 'make and rotate the certificate in this Secret instead').conflicts([
        'tlsCert',
        'tlsKey',
      ]),
    )
    .addOption(option('--tls-ca <file>', 'the CA behind --tls-cert, to publish in the webhook configurations'))
    .addOption(listOption('--tls-name <host>', 'a name that the certificate must have; repeatable'))
    .addOption(option('--tls-client-ca <file>', 'answer only callers with a certificate from this CA'))
    .addOption(durationOption('--tls-validity', 'how long that certificate lasts', '365d'))
    .addOption(
      option('--webhook-configuration <name>', 'keep caBundle current in the webhook configurations of this name'),
    )
    .addOption(option('--activate-webhooks', 'give those webhooks their rules once the API server can reach a replica'))
    .addOption(option('--pin', 'pin the images of Pods to the digests that were verified'))
    .addOption(pullSecret())
    .addOption(durationOption('--tag-ttl', 'how long a tag is taken to lead to the same digest', DEFAULTS.tagTtl))
    .addOption(durationOption('--deny-ttl', 'how long a denial is kept', DEFAULTS.denyTtl))
    .addOption(
      durationOption(
        '--allow-ttl',
        'how long an allow is kept before its signature is fetched again',
        DEFAULTS.allowTtl,
      ),
    )
    .addOption(staleTtl())
    .addOption(receipts())
    .addOption(option('--audit-status <name>', 'export the result that the audit leaves in this ConfigMap'))
    .addOption(
      durationOption(
        '--break-glass',
        "honour break-glass for at most this long; needs the chart's webhook for it",
        'off',
      ),
    )
    .addOption(
      option(
        '--enforcement-record <name>',
        'remember which policies enforce in this ConfigMap, to notice a loss after a restart',
      ),
    )
    .addOption(customWorkload())
    .addOption(
      integerOption('--cache-mib <size>', 'memory for cached tags and verdicts', 1, 65536).default(DEFAULTS.cacheMib),
    )
    .addOption(
      durationOption(
        '--registry-stall',
        'how slow one answer must be for a missed deadline to be an outage',
        DEFAULTS.registryStall,
      ),
    )
    .addOption(
      durationOption('--registry-timeout', 'the longest wait for one answer from a registry', DEFAULTS.registryTimeout),
    )
    .addOption(
      integerOption(
        '--workers <count>',
        'threads that one namespace may use under cluster policies (default: cores less one, up to 4)',
        1,
        64,
      ),
    )
    .addOption(durationOption('--key-refresh', 'how often to read the keys that keyRef names', '1m'))
    .addOption(durationOption('--shutdown-delay', 'how long to go on answering after SIGTERM', '5s'))
    .addOption(
      option('--log-level <level>', 'decisions are logged at info').choices(['info', 'warn', 'error']).default('info'),
    );
  addTufOptions(
    addLoginOptions(command),
    durationOption('--tuf-refresh', 'how often to refresh the public Sigstore root, or off', '6h'),
  )
    .addHelpText(
      'after',
      examples(
        'countersign serve --policy /etc/containers --tls-cert tls.crt --tls-key tls.key',
        'countersign serve --kubeconfig ~/.kube/config --pin',
      ),
    )
    .action(async (flags: ServeFlags) => finish(await (await import('./commands/serve.ts')).serve(flags)));
}

function addVerify(program: Command, finish: Finish): void {
  const command = program
    .command('verify')
    .description('judge images, or the images in manifests, under a policy')
    .argument('[image...]')
    .addOption(listOption('--policy <path>', POLICY_PATH).makeOptionMandatory())
    .addOption(listOption('-f, --file <path>', 'a manifest, a folder of them, or - for standard input; repeatable'))
    .addOption(new Option('-n, --namespace <name>', 'the namespace of images and of manifests that name none'))
    .addOption(outputOption('text', 'json'))
    .addOption(option('--explain', 'show the scope, the digest, and why each signature counted or not'))
    .addOption(imageTimeout('25s'));
  addTufOptions(addLoginOptions(command), tufUpdate())
    .addHelpText(
      'after',
      examples(
        'countersign verify --policy /etc/containers --explain registry.example.com/team/app:1.0',
        'helm template ./chart | countersign verify --policy policy.yaml -f -',
      ) + `\n${EXIT_CODES}`,
    )
    .action(async (images: string[], flags: VerifyFlags) =>
      finish(await (await import('./commands/verify.ts')).verify(images, flags)),
    );
}

function addInspect(program: Command, finish: Finish): void {
  const command = program
    .command('inspect')
    .description("list an image's signatures and attestations, and print a policy that would require their signers")
    .argument('<image>')
    .addOption(option('--policy <path>', 'take keys, roots, lookasides, mirrors and CAs from this policy'))
    .addOption(outputOption('text', 'json'));
  addTufOptions(addLoginOptions(addOfferOptions(command)), tufUpdate())
    .addHelpText(
      'after',
      examples(
        'countersign inspect registry.example.com/team/app:1.0',
        'countersign inspect --key cosign.pub registry.example.com/team/app:1.0',
        'countersign inspect --policy /etc/containers registry.example.com/team/app:1.0',
      ),
    )
    .action(async (image: string, flags: InspectFlags) =>
      finish(await (await import('./commands/inspect.ts')).inspect(image, flags)),
    );
}

function addAudit(program: Command, finish: Finish): void {
  const command = program
    .command('audit')
    .description('judge what runs and what would start next, as enforcement would')
    .addOption(listOption('--policy <path>', `a candidate to use in place of the cluster's policies: ${POLICY_PATH}`))
    .addOption(kubeconfig())
    .addOption(ownNamespace())
    .addOption(new Option('-n, --namespace <name>', 'audit this namespace alone'))
    .addOption(excludeNamespace())
    .addOption(pullSecret())
    .addOption(
      option(
        '--break-glass <duration>',
        "the replicas' limit on a break-glass (default: each counts in full)",
      ).argParser(parseDurationArgument),
    )
    .addOption(customWorkload())
    .addOption(
      option('--signed-by <signer>', "show only what this signer signed: its ID, or its public key's file").conflicts([
        'policyReports',
        'events',
        'auditStatus',
      ]),
    )
    .addOption(outputOption('text', 'json', 'html'))
    .addOption(option('--cluster-name <name>', "what the report calls the cluster (default: the kubeconfig's name)"))
    .addOption(
      option('--policy-reports', 'also write reports to openreports.io or wgpolicyk8s.io, whichever the cluster has'),
    )
    .addOption(
      option('--events', 'raise an Event on each workload that runs an image which is now denied').conflicts('policy'),
    )
    .addOption(receipts().conflicts('policy'))
    .addOption(staleTtl())
    .addOption(
      option('--audit-status <name>', 'leave the result in this ConfigMap, for the replicas to export').conflicts(
        'policy',
      ),
    )
    .addOption(
      option('--trusted-root <file>', "the root under which to try the catalogue's publishers on rejected images"),
    )
    .addOption(option('--exit-zero', 'exit with 0 whatever the verdicts'))
    .addOption(imageTimeout('90s'));
  addTufOptions(addLoginOptions(command), tufUpdate())
    .addHelpText(
      'after',
      examples(
        'countersign audit',
        'countersign audit --signed-by leaked.pub',
        'countersign audit --policy candidate.yaml --output html > audit.html',
      ) + `\n${EXIT_CODES}`,
    )
    .action(async (flags: AuditFlags) => finish(await (await import('./commands/audit.ts')).audit(flags)));
}
