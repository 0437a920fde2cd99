import { isForbidden, KubeApi } from '../../cluster/api.ts';
import { deleteBreakGlass, listBreakGlass, openBreakGlass, whoAmI } from '../../cluster/break-glass-leases.ts';
import { DEFAULTS } from '../../defaults.ts';
import {
  type BreakGlass,
  describeBreakGlass,
  exactImage,
  isOpen,
  readTerms,
  toBreakGlassReport,
  toLease,
} from '../../policy/break-glass.ts';
import { InputError, messageOf } from '../../support/errors.ts';
import { quote } from '../../support/text.ts';
import { EXIT, type ExitCode, print, printJson, printProblem, warn, wrapForStdout } from '../output.ts';

export interface BreakGlassFlags {
  readonly kubeconfig?: string;
  readonly ownNamespace?: string;
  readonly namespace?: string;
  /** In milliseconds. */
  readonly for?: number;
  readonly reason?: string;
  readonly list?: boolean;
  readonly end?: boolean;
  readonly output: 'text' | 'json';
}

interface Store {
  readonly api: KubeApi;
  readonly ownNamespace: string;
}

/** How long an ended break-glass stays stored, so that a refusal can still name it. */
const KEPT_AFTER_END_MS = 7 * 86_400_000;

export async function breakGlass(written: readonly string[], flags: BreakGlassFlags): Promise<ExitCode> {
  const images = [...new Set(written.map(exactImage))];
  checkUsage(images, flags);
  const { ownNamespace = DEFAULTS.ownNamespace } = flags;
  const store = { api: await KubeApi.connect(flags.kubeconfig), ownNamespace };
  try {
    if (flags.list) return show(await findOpen(store, images, flags), 'Open', flags);
    return await (flags.end ? end(store, images, flags) : open(store, images, flags));
  } catch (error) {
    if (!isForbidden(error)) throw error;
    printProblem(`countersign: ${messageOf(error)}`);
    return EXIT.deny;
  }
}

function checkUsage(images: readonly string[], flags: BreakGlassFlags): void {
  if (flags.list) return;
  if (flags.end) {
    if (images.length === 0 && flags.namespace === undefined)
      throw new InputError('say what to end: its images, --namespace, or both');
    return;
  }
  if (images.length === 0) throw new InputError('name at least one image, or give --list or --end');
  const missing = (['namespace', 'for', 'reason'] as const).filter((name) => flags[name] === undefined);
  if (missing.length > 0)
    throw new InputError(`a break-glass needs ${missing.map((name) => `--${name}`).join(' and ')}`);
}

async function open(store: Store, images: readonly string[], flags: BreakGlassFlags): Promise<ExitCode> {
  const { api, ownNamespace } = store;
  const { namespace = '', for: durationMs = 0, reason = '' } = flags;
  const user = await whoAmI(api);
  // Read the terms back as the webhook will, so that a mistake is bad usage and nothing is opened.
  const all = images.map((image) =>
    readTerms(toLease({ image, namespace, reason, user, durationMs }, { namespace: ownNamespace, name: '' })),
  );
  const opened: BreakGlass[] = [];
  try {
    for (const terms of all) opened.push(await openBreakGlass(api, ownNamespace, terms));
  } finally {
    // If a later image fails, the user must still learn which are open.
    if (opened.length > 0) show(opened, 'Opened', flags);
  }
  await removeOld(store).catch((error: unknown) => warn(`cannot remove old entries: ${messageOf(error)}`));
  return EXIT.allow;
}

async function end(store: Store, images: readonly string[], flags: BreakGlassFlags): Promise<ExitCode> {
  const found = await findOpen(store, images, flags);
  for (const entry of found) await deleteBreakGlass(store.api, store.ownNamespace, entry);
  // A mistyped image must not look as if its break-glass had been ended.
  const unmatched = images.filter((image) => !found.some((entry) => entry.image === image));
  if (found.length > 0 || unmatched.length === 0) show(found, 'Ended', flags);
  if (unmatched.length === 0) return EXIT.allow;
  throw new InputError(`no break-glass is open for ${unmatched.map(quote).join(', ')}; --list shows those that are`);
}

async function findOpen(
  store: Store,
  images: readonly string[],
  { namespace }: BreakGlassFlags,
): Promise<BreakGlass[]> {
  return (await listBreakGlass(store.api, store.ownNamespace))
    .filter(isOpen)
    .filter((entry) => namespace === undefined || entry.namespace === namespace)
    .filter((entry) => images.length === 0 || images.includes(entry.image));
}

async function removeOld({ api, ownNamespace }: Store): Promise<void> {
  for (const entry of await listBreakGlass(api, ownNamespace))
    if (entry.until + KEPT_AFTER_END_MS < Date.now()) await deleteBreakGlass(api, ownNamespace, entry);
}

function show(
  entries: readonly BreakGlass[],
  state: 'Open' | 'Opened' | 'Ended',
  { output }: BreakGlassFlags,
): ExitCode {
  const describe = (entry: BreakGlass): string =>
    state === 'Ended' ? `${entry.image} in ${entry.namespace}` : describeBreakGlass(entry);
  if (output === 'json') printJson({ breakGlass: entries.map(toBreakGlassReport) });
  else if (entries.length === 0) print('No break-glass is open.');
  else for (const entry of entries) print(wrapForStdout(`${state}: ${describe(entry)}`, 2));
  return EXIT.allow;
}
