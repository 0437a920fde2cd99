// Converts Notation's trust policy: a trustpolicy.json, or the same document inside a Verifier of Ratify's. One of its
// statements applies to an image, chosen by the exact repository or else by `*`. An image with none is refused.
import { parseBareRepository } from '../../image/reference.ts';
import { dig } from '../../parse/values.ts';
import type { WrittenRequirement } from '../../policy/schema/policy.ts';
import { InputError } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { type Conversion, NOTATION_KIND } from '../conversion.ts';
import { ACCEPT, anyOf, type Draft, EVERY_IMAGE, REJECT, type Requirements } from '../draft.ts';
import type { Fields } from '../fields.ts';
import { type FindStore, localStores, RATIFY_GROUP, ratifyStores } from './trust-stores.ts';

type NotationSigned = Extract<WrittenRequirement, { type: 'notationSigned' }>;
type Identities = Pick<NotationSigned, 'subjects' | 'anySubject' | 'awsSigningProfiles'>;

const RATIFY_RULES = ['Verifier', 'NamespacedVerifier', 'Policy', 'NamespacedPolicy'];
const SUBJECT_PREFIX = 'x509.subject:';
/** The checks that Countersign always enforces, as Notation does at the level `strict`. */
const FIXED_CHECKS = ['authenticity', 'authenticTimestamp', 'expiry'];

export function convertNotation(conversion: Conversion): Draft[] {
  const files = conversion.take('', [NOTATION_KIND]);
  const verifiers = conversion.sources.filter(
    ({ group, kind, fields }) =>
      group === RATIFY_GROUP && kind === 'Verifier' && dig(fields.value, 'spec', 'parameters', 'trustPolicyDoc'),
  );
  for (const { label } of conversion.take(RATIFY_GROUP, RATIFY_RULES).filter((each) => !verifiers.includes(each)))
    conversion.problems.add(
      `${label}: of Ratify's rules, only a Verifier with a trustPolicyDoc is translated; keep Ratify for this one`,
    );
  if (files.length > 1) throw new InputError('there are several trust policies of Notation; convert one at a time');
  return [
    ...files.map(({ label, fields }) => {
      const scopes = scopesOf(fields, localStores(conversion), conversion);
      return { name: 'notation', source: label, mode: 'enforce', scopes } as const;
    }),
    ...verifiers.map(({ name, label, fields }) => {
      conversion.warn(
        label,
        "Gatekeeper's constraints say where Ratify is asked, and the result holds in every namespace",
      );
      const parameters = fields.section('spec').section('parameters');
      const scopes = scopesOf(parameters.section('trustPolicyDoc'), ratifyStores(parameters, conversion), conversion);
      if ([...scopes.values()].includes(ACCEPT))
        conversion.problems.add(
          `${label}: at the level skip, Ratify still wants some artifact, which no requirement says; it becomes reject`,
        );
      const closed = [...scopes].map(([scope, each]) => [scope, each === ACCEPT ? REJECT : each] as const);
      return { name, source: label, mode: 'enforce', scopes: new Map(closed) } as const;
    }),
  ];
}

function scopesOf(document: Fields, findStore: FindStore, conversion: Conversion): Map<string, Requirements> {
  const read = (): Map<string, Requirements> => {
    if (document.choice('version', ['1.0']) === undefined) throw document.untranslatable('it is missing', 'version');
    const table = new Map<string, Requirements>();
    for (const statement of document.parts('trustPolicies')) {
      const scopes = statement.reading('registryScopes', () => registryScopesOf(statement, table));
      const requirements = conversion.orReject(statement, () => requirementsOf(statement, findStore, conversion));
      for (const scope of scopes) table.set(scope, requirements);
    }
    document.finish();
    return table;
  };
  const table = conversion.attempt(document.place, read) ?? new Map<string, Requirements>();
  const fallback = table.get(EVERY_IMAGE) ?? REJECT;
  // The scope `host/app` also covers `host/app/x`, which to Notation is another repository.
  const below = [...table.keys()].flatMap((scope) =>
    scope === EVERY_IMAGE ? [] : [[`${scope}/*`, fallback] as const],
  );
  return new Map([[EVERY_IMAGE, fallback], ...table, ...below]);
}

function registryScopesOf(statement: Fields, taken: ReadonlyMap<string, unknown>): string[] {
  const written = statement.texts('registryScopes');
  if (written.length === 0) throw new InputError('there are none');
  return written.map((each) => {
    if (each === '*' ? written.length > 1 : !each.includes('/') || each.includes('*'))
      throw new InputError(`expected whole repositories, or * alone, and found ${quote(each)}`);
    const scope = each === '*' ? EVERY_IMAGE : parseBareRepository(each).name;
    if (taken.has(scope)) throw new InputError(`${quote(each)} is in two statements`);
    return scope;
  });
}

function requirementsOf(statement: Fields, findStore: FindStore, conversion: Conversion): Requirements {
  statement.ignore('name');
  const verification = statement.section('signatureVerification');
  const level = verification.choice('level', ['strict', 'permissive', 'audit', 'skip']);
  if (level === undefined) throw verification.untranslatable('it is missing', 'level');
  if (level === 'skip') {
    for (const key of ['trustStores', 'trustedIdentities'])
      statement.refuse(key, 'Notation refuses it at the level skip');
    return ACCEPT;
  }
  const revocation = revocationOf(verification, level, conversion);
  const verifyTimestamp = verification.choice('verifyTimestamp', ['always', 'afterCertExpiry']);
  const { ca, signingAuthority, tsa } = rootFilesOf(statement, findStore, conversion);
  const timestamps = tsa !== undefined && { timestampRootsPath: tsa, verifyTimestamp };
  // The signer picks the kind of store, so the two are never pooled.
  const alternatives = identitiesOf(statement).flatMap((identities) => [
    ...(ca === undefined || identities.awsSigningProfiles ? [] : [{ caRootsPath: ca, ...identities, ...timestamps }]),
    ...(signingAuthority === undefined ? [] : [{ signingAuthorityRootsPath: signingAuthority, ...identities }]),
  ]);
  if (alternatives.length === 0)
    throw statement.untranslatable('none of them can vouch for its identities', 'trustStores');
  return anyOf(alternatives.map((fields) => [{ type: 'notationSigned', ...fields, revocation }]));
}

/** Also warns of each other check that the source only logs. */
function revocationOf(verification: Fields, level: string, conversion: Conversion): 'skip' | undefined {
  const override = verification.section('override');
  const isEnforced = (check: string): boolean => {
    const byLevel = level === 'strict' || (level === 'permissive' && check === 'authenticity');
    const action = override.choice(check, check === 'revocation' ? ['enforce', 'log', 'skip'] : ['enforce', 'log']);
    return action === undefined ? byLevel : action === 'enforce';
  };
  const logged = FIXED_CHECKS.filter((check) => !isEnforced(check));
  if (logged.length > 0)
    conversion.warn(
      verification.place,
      `Notation only logs a failure of ${logged.join(', ')}, and the result refuses, so it is stricter`,
    );
  return isEnforced('revocation') ? undefined : 'skip';
}

/** Returns, for each type of store that the statement names, a file with the certificates of all those stores. */
function rootFilesOf(statement: Fields, findStore: FindStore, conversion: Conversion): Partial<Record<string, string>> {
  return statement.reading('trustStores', () => {
    const stores = statement.texts('trustStores').map((written) => {
      const [, type, name] = /^(ca|signingAuthority|tsa):([\w.-]+)$/.exec(written) ?? [];
      if (type === undefined || name === undefined)
        throw new InputError(`expected TYPE:NAME, and found ${quote(written)}`);
      return { type, pem: findStore(type, name) };
    });
    const files = [...Map.groupBy(stores, ({ type }) => type)].map(([type, same]) => [
      type,
      conversion.addFile(`notation-${type}`, 'pem', same.map(({ pem }) => pem).join('')),
    ]);
    return Object.fromEntries(files) as Record<string, string>;
  });
}

function identitiesOf(statement: Fields): Identities[] {
  const written = statement.texts('trustedIdentities');
  if (written.length === 1 && written[0] === '*') return [{ anySubject: true }];
  const subjects = written.filter((each) => each.startsWith(SUBJECT_PREFIX));
  const profiles = written.filter((each) => /^arn:aws[a-z-]*:signer:/.test(each));
  if (written.length === 0 || subjects.length + profiles.length < written.length)
    throw statement.untranslatable("expected X.509 subjects, AWS Signer's profiles, or * alone", 'trustedIdentities');
  return [
    ...(subjects.length > 0 ? [{ subjects: subjects.map((each) => each.slice(SUBJECT_PREFIX.length).trim()) }] : []),
    ...(profiles.length > 0 ? [{ awsSigningProfiles: profiles }] : []),
  ];
}
