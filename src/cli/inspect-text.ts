// What `inspect` prints for a person.
import type { Document } from 'yaml';
import type { Outcome } from '../draft/outcome.ts';
import type { FoundSignature, Inspection } from '../inspect/inspect.ts';
import { toYamlText } from '../policy/tools/yaml-text.ts';
import { printable } from '../support/text.ts';
import { paint, wrapForStdout } from './output.ts';

const FORMAT_NAMES = {
  openpgp: 'GPG',
  cosign: 'cosign legacy',
  dsse: 'cosign legacy',
  bundle: 'sigstore bundle',
  'notation-jws': 'Notation (JWS)',
  'notation-cose': 'Notation (COSE)',
  'signed-manifest': 'a statement in a signed manifest',
};
const STORE_NAMES = {
  lookaside: 'lookaside',
  extension: 'extension API',
  'sig-tag': '.sig tag',
  'att-tag': '.att tag',
  referrer: 'referrer',
};
const POLICY_INTRO =
  'The image verifies under this policy.yaml. To write it with its keys, use countersign policy draft.';
const TEMPLATE_INTRO =
  'This policy.yaml requires what was found, under stand-ins for the keys. Anyone who can push can add a signature, so keep only signers that you trust.';
/** The column at which the values of a signature's details start. */
const VALUE_COLUMN = 11;

export function renderList(
  image: string,
  { digest, signatures }: Omit<Inspection, 'failures'>,
  hasLookaside: boolean,
): string {
  return [
    `${wrapForStdout(printable(image))}\n${wrapForStdout(digest)}`,
    ...(signatures.length > 0 ? signatures.map(render) : [wrapForStdout('No signature or attestation was found.')]),
    ...(hasLookaside
      ? []
      : [wrapForStdout('No lookaside was searched for GPG signatures; give --lookaside or --policy.')]),
  ].join('\n\n');
}

export function renderAdvice(
  outcome: Outcome | undefined,
  suggestion: Document | undefined,
  passes: boolean,
): string[] {
  const reason = outcome?.kind === 'left' || outcome?.kind === 'refused' ? outcome.reason : undefined;
  return [
    ...(reason ? [wrapForStdout(printable(`A draft would trust no signer for this image: ${reason}`))] : []),
    ...(suggestion ? [wrapForStdout(passes ? POLICY_INTRO : TEMPLATE_INTRO), toYamlText(suggestion)] : []),
  ];
}

function render(signature: FoundSignature): string {
  const { kind, verified, note, store, label, format, platform, repository } = signature;
  const { signer, signerId, predicateType, signedReference, time, signedAt } = signature;
  const details = {
    store: `${STORE_NAMES[store]}, ${label}${repository === undefined ? '' : `, in ${repository}`}`,
    format: FORMAT_NAMES[format],
    platform,
    type: predicateType,
    [verified ? 'signer' : 'claims']: signer,
    name: signedReference,
    time: signedAt ?? (time && (verified && signerId === undefined ? time : `${time} (unverified)`)),
  };
  const lines = Object.entries(details).flatMap(([name, value]) =>
    value === undefined ? [] : wrapForStdout(`  ${name}`.padEnd(VALUE_COLUMN) + printable(value), VALUE_COLUMN),
  );
  const status = verified
    ? paint('allow', signerId === undefined ? 'verified against the trusted root' : 'verified')
    : `${paint('error', 'UNVERIFIED')}: ${note ?? ''}`;
  return [wrapForStdout(`${kind}, ${status}`, 2), ...lines].join('\n');
}
