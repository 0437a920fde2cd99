// Two replicas and the audit go through random runs of pushes, edits, restarts and outages, beside the model in model.ts.
// Nothing may be admitted that the model refuses, and nothing refused that it covers.
import * as fc from 'fast-check';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { judgeWorkloads } from '../../src/audit/audit.ts';
import { collectWorkloads } from '../../src/audit/collect/workloads.ts';
import { UndecidedError } from '../../src/image/verdict.ts';
import { Ledger } from '../../src/receipts/ledger.ts';
import { inlineExecutor } from '../../src/verify/workers/executor.ts';
import { CosignSigner } from '../support/cosign.ts';
import { effectivePolicy, keychainOf, newRegistryClient, newVerifier, scoped } from '../support/judge.ts';
import { Registry } from '../support/registry.ts';
import { runningPod } from '../support/running-pods.ts';
import { FRESH, LOGINS, MINUTE, Model, TERM } from './model.ts';

const registry = await Registry.start({ auth: 'basic', users: { robot: 'p', intern: 'p', stranger: 'p' } });
afterAll(registry.close);
const signers = { a: new CosignSigner(), b: new CosignSigner() };
const policyFor = (key) =>
  effectivePolicy({ ...registry.policyFiles, 'policy.json': scoped({ [registry.host]: signers[key].requirement() }) });
const policies = { a: await policyFor('a'), b: await policyFor('b') };
const keychainFor = async ({ namespace }) => keychainOf({ username: LOGINS[namespace], password: 'p' });

// The clock moves only between steps, so no result depends on how fast the machine is.
beforeAll(() => void vi.useFakeTimers({ toFake: ['Date', 'performance'] }));
afterAll(() => vi.useRealTimers());

/** With a long Retry-After, it is not tried again. */
const unavailable = (response) => response.writeHead(503, { 'retry-after': '60' }).end();
const HTML = { 'content-type': 'text/html' };
const OUTAGES = {
  503: (_, response) => unavailable(response),
  page: (_, response) => response.writeHead(200, HTML).end('<html>Back soon</html>'),
  firewall: (_, response) => response.writeHead(403, HTML).end('<html>Blocked</html>'),
  noRoute: (_, response) => response.writeHead(404).end('404 page not found'),
  hang: (_, response, world) => (world.isDeciding ? world.held.push(response) : unavailable(response)),
  signatures: ({ url }, response) => /\.sig$|\/referrers\//.test(url) && unavailable(response),
  ownFault: () => false,
};

/** Longer than a tag, a denial or a list of signatures is cached. */
const STEP_MS = 3500;

class World {
  model = new Model();
  policy = policies.a;
  pages = new Map();
  held = [];
  replicas = [this.#start(), this.#start()];
  tally = { stoodIn: 0, refusedInOutage: 0 };

  async setUp() {
    const first = registry.push();
    this.images = [first, registry.push(first.path, 'stable'), registry.push(first.path, null)];
    this.manifests = this.images.map(({ digest }) => registry.routes.get(this.#route(digest)));
    for (const { digest } of this.images) this.model.images.set(digest, { signedUntil: {} });
    for (const { tag, digest } of this.images.slice(0, 2)) this.model.tags.set(tag, digest);
    for (const image of [0, 1, 2]) await this.sign({ image, key: 'a' });
    registry.intercept = (request, response) => {
      if (OUTAGES[this.outageKind]?.(request, response, this)) return true;
      const isStranger = request.headers.authorization === `Basic ${btoa('stranger:p')}`;
      return isStranger && response.writeHead(404).end('{"errors":[{"code":"NAME_UNKNOWN"}]}');
    };
  }

  #route = (name) => `/v2/${this.images[0].path}/manifests/${name}`;

  #start(cache = { staleMs: TERM, allowMs: FRESH }) {
    const [ledger, client] = [new Ledger(TERM), newRegistryClient()];
    for (const [number, text] of this.pages) ledger.setStored(number, text);
    const acceptSignature = (request) =>
      this.outageKind === 'ownFault'
        ? Promise.reject(new TypeError('a fault'))
        : inlineExecutor.acceptSignature(request);
    const verifier = newVerifier({ registry: client, executor: { acceptSignature }, cache: { ...cache, ledger } });
    return { ledger, client, verifier };
  }

  /** Lets the work in the background end, and then has every process write and read the pages. */
  async #settle(...others) {
    const all = [...others, ...this.replicas];
    this.isDeciding = false;
    this.held.splice(0).forEach(unavailable);
    for (const { verifier } of all) {
      while (verifier.backlog > 0) await new Promise(setImmediate);
      await verifier.receiptsRecorded();
    }
    for (const { ledger } of [...all, ...all]) {
      for (const [number, text] of this.pages) ledger.setStored(number, text);
      for (const number of ledger.dirtyPages()) {
        const { text, onWritten } = ledger.rewrite(number, this.pages.get(number) ?? '');
        this.pages.set(number, text);
        onWritten();
      }
    }
  }

  async sign({ image, key }) {
    const state = this.model.images.get(this.images[image].digest);
    this.#push(image);
    await signers[key].sign(this.images[image]);
    state.signedUntil[key] = Infinity;
  }

  #push(image) {
    const { digest } = this.images[image];
    registry.routes.set(this.#route(digest), this.manifests[image]);
    this.model.images.get(digest).isDeleted = false;
  }

  unsign({ image }) {
    const { digest } = this.images[image];
    registry.routes.delete(this.#route(`${digest.replace(':', '-')}.sig`));
    const { signedUntil } = this.model.images.get(digest);
    for (const key of Object.keys(signedUntil)) signedUntil[key] = Math.min(signedUntil[key], Date.now());
  }

  deleteImage({ image }) {
    const { digest } = this.images[image];
    this.unsign({ image });
    registry.routes.delete(this.#route(digest));
    this.model.images.get(digest).isDeleted = true;
    for (const [tag, target] of this.model.tags) if (target === digest) this.deleteTag({ tag });
  }

  deleteTag({ tag }) {
    registry.routes.delete(this.#route(tag));
    this.model.tags.delete(tag);
  }

  moveTag({ tag, image }) {
    this.#push(image);
    registry.retag(this.images[image], tag);
    this.model.tags.set(tag, this.images[image].digest);
  }

  editPolicy({ key }) {
    this.model.key = key;
    this.policy = { ...policies[key] };
  }

  async restart({ replica }) {
    await this.replicas[replica].client.close();
    this.replicas[replica] = this.#start();
  }

  wait({ minutes }) {
    vi.advanceTimersByTime(minutes * MINUTE);
  }

  fail({ outage }) {
    this.outageKind = outage;
    this.model.outage = ['signatures', 'ownFault'].includes(outage) ? 'signatures' : 'all';
  }

  recover() {
    this.outageKind = this.model.outage = undefined;
  }

  /** Tells the model what a check showed, and holds the finding against it. */
  #check(pod, finding, mayStandIn) {
    const { model } = this;
    const wasRefused = finding.verdict === 'deny' || finding.code === 'image-not-found';
    const isLive = finding.verdict === 'allow' && finding.staleSince === undefined;
    if (pod.tag && !pod.digest && model.outage !== 'all') model.sawTag(pod.namespace, pod.tag);
    if (wasRefused && finding.digest) model.sawRefusal(pod.namespace, finding.digest);

    const isWrong =
      finding.verdict === 'allow' ? !model.mayAdmit(pod, finding.digest) : mayStandIn && model.mustAdmit(pod);
    if (isWrong) expect.fail(`${JSON.stringify(pod)} wrongly got ${finding.code ?? 'allow'}: ${finding.reason}`);

    if (isLive) model.earn({ ...pod, tag: pod.digest ? undefined : pod.tag, digest: finding.digest });
    if (finding.staleSince !== undefined) this.tally.stoodIn++;
    if (finding.verdict !== 'allow' && model.outage) this.tally.refusedInOutage++;
  }

  #spell({ tag, digest }) {
    return `${this.images[0].name}${tag ? `:${tag}` : ''}${digest ? `@${digest}` : ''}`;
  }

  async #ask(replica, pod) {
    const times = this.outageKind === 'hang' ? { patienceMs: 2, timeoutMs: 15 } : { patienceMs: Infinity };
    const options = { ...times, namespace: pod.namespace, willBePinned: true, keychain: () => keychainFor(pod) };
    this.isDeciding = true;
    const finding = await this.replicas[replica].verifier.verify(this.#spell(pod), this.policy, options);
    await this.#settle();
    this.#check(pod, finding, true);
    return finding;
  }

  podByDigest({ replica, namespace, image }) {
    return this.#ask(replica, { namespace, digest: this.images[image].digest });
  }

  /** /mutate sees the tag. /validate then sees the pin, perhaps on the other replica. */
  async podByTag({ replica, namespace, tag, image }) {
    const { verdict, digest } = await this.#ask(replica, { namespace, tag });
    if (verdict === 'allow') await this.#ask(image % 2, { namespace, tag, digest });
  }

  /** A release goes out and is taken back, while the allow of the old image is still cached. */
  async rollBack(step) {
    for (const image of [step.image, (step.image + 1) % 3, step.image]) {
      vi.advanceTimersByTime(STEP_MS);
      this.moveTag({ ...step, image });
      await this.podByTag(step);
    }
  }

  /** An outage that outlasts the caches, in which a workload replaces its pods. */
  async loseNode(step) {
    this.fail(step);
    this.wait({ minutes: 6 });
    await this.podByTag(step);
    await this.podByDigest(step);
    this.recover();
  }

  /** What if a new replica met an outage now? It asks for every spelling in every namespace, and changes nothing. */
  async checkCover() {
    const [{ verifier, client }, { outage }] = [this.#start(), this.model];
    const digests = this.images.map(({ digest }) => ({ digest }));
    this.model.outage = 'all';
    for (const namespace of Object.keys(LOGINS)) {
      for (const pod of [{ tag: '1.0' }, { tag: 'stable' }, ...digests].map((each) => ({ namespace, ...each }))) {
        const keychain = () => Promise.reject(new UndecidedError('unreachable', 'all is down'));
        this.#check(
          pod,
          await verifier.verify(this.#spell(pod), this.policy, { namespace, willBePinned: true, keychain }),
          true,
        );
      }
    }
    this.model.outage = outage;
    await client.close();
  }

  /** The cluster runs one pod, whose sidecar was injected by tag and then pinned. */
  async audit({ namespace, tag, image }) {
    const pinned = { namespace, tag, digest: this.images[image].digest };
    const pod = runningPod({ namespace, name: 'web', image: this.#spell(pinned), digest: null });
    const api = { list: async (resource, _, add) => resource.endsWith('/pods') && add(pod) };
    const { workloads, renewals } = await collectWorkloads(api, { excluded: [] }, () => {}, { withRenewals: true });
    const audit = this.#start({ staleMs: 0 });
    const findings = [];
    const verify = (...args) => audit.verifier.verify(...args).then((finding) => (findings.push(finding), finding));
    await judgeWorkloads(workloads, {
      ...{ renewals, keychainFor, writesReceipts: true, timeoutMs: Infinity, onProgress: () => {} },
      verifier: { verify },
      policies: { policiesFor: async () => [this.policy] },
    });
    await this.#settle(audit);
    await audit.client.close();
    expect(findings.map((each) => each.staleSince)).not.toContainEqual(expect.any(Number));
    for (const spelling of [pinned, { namespace, tag }])
      this.#check(
        spelling,
        findings.find((each) => each.image === this.#spell(spelling)),
        !this.model.outage,
      );
  }
}

/** How often each kind of step comes. */
const WEIGHTS = {
  ...{ podByTag: 10, podByDigest: 8, audit: 2, rollBack: 2, loseNode: 3, fail: 2, recover: 4, restart: 2, wait: 2 },
  ...{ sign: 4, unsign: 2, deleteImage: 2, moveTag: 4, deleteTag: 1, editPolicy: 2 },
};
const CHANGES_COVER = ['podByTag', 'podByDigest', 'audit', 'rollBack', 'loseNode', 'wait', 'editPolicy'];
const anyStep = fc.record({
  kind: fc.constantFrom(...Object.entries(WEIGHTS).flatMap(([kind, weight]) => Array(weight).fill(kind))),
  replica: fc.nat(1),
  namespace: fc.constantFrom('shop', 'shop', 'shop', 'bank', 'lab', 'guest'),
  image: fc.nat(2),
  tag: fc.constantFrom('1.0', '1.0', 'stable'),
  key: fc.constantFrom('a', 'a', 'b'),
  minutes: fc.constantFrom(6, 6, 6, 600, 1450),
  outage: fc.constantFrom(...Object.keys(OUTAGES)),
});

test('nothing is admitted that the model refuses, and nothing is refused that it covers', async () => {
  const tally = { stoodIn: 0, refusedInOutage: 0 };
  const run = async (steps) => {
    const world = Object.assign(new World(), { tally });
    await world.setUp();
    try {
      for (const step of steps) {
        vi.advanceTimersByTime(STEP_MS);
        await world[step.kind](step);
        if (CHANGES_COVER.includes(step.kind)) await world.checkCover();
      }
    } finally {
      await Promise.all(world.replicas.map(({ client }) => client.close()));
    }
  };
  const runs = fc.array(fc.noBias(anyStep), { maxLength: 80, size: 'max' });
  await fc.assert(fc.asyncProperty(fc.noBias(runs), run), {
    numRuns: 45,
  });
  // Runs that never needed a receipt, or never lacked one, would prove nothing.
  expect(Math.min(tally.stoodIn, tally.refusedInOutage)).toBeGreaterThan(1000);
}, 600_000);
