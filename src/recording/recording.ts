// A *recording* is what registries and signature servers once answered, so that a policy can be tested without them. It
// holds no verdict and nothing that is trusted: the verifier checks its content as it checks a registry's.
import { digestOf } from '../image/digest.ts';
import { badResponse, UndecidedError, type Verdict } from '../image/verdict.ts';

/** One answer. Its body is kept apart, under its digest. */
export interface Answer {
  readonly status: number;
  readonly digest?: string | undefined;
  readonly size?: number | undefined;
  readonly mediaType?: string | undefined;
  /** For a page of referrers: the path of the next one. */
  readonly next?: string | undefined;
  /** For `/v2/`: true if the registry has OpenShift's signature API. */
  readonly hasSignatureApi?: boolean | undefined;
}

export type FullAnswer = Omit<Answer, 'digest' | 'size'> & { readonly body?: Buffer | undefined };

const LACKS = 'the recording lacks';

function notRecorded(what: string): UndecidedError {
  return new UndecidedError('unreachable', `${LACKS} ${what}`, {
    kind: 'definitive',
    remedy: 'Record again with --record',
  });
}

/** Returns the reason of a verdict that came about because something was not recorded, if there is such a verdict. */
export function lackIn(verdicts: readonly Verdict[]): string | undefined {
  return verdicts.find(({ verdict, reason }) => verdict !== 'allow' && reason.includes(LACKS))?.reason;
}

/** A blob's address names its content, so it needs no entry of its own. Returns undefined for any other address. */
export function digestOfBlobAt(address: string): string | undefined {
  return /^\S+\/blobs\/(sha256:[0-9a-f]{64})$/.exec(address)?.[1];
}

export class Recording {
  /** By the address that was asked, with no scheme and no login. */
  readonly answers: Map<string, Answer>;
  /** The bodies that were recorded in this run, by digest. */
  readonly newBodies = new Map<string, Buffer>();
  readonly #readBody: (digest: string) => Promise<Buffer | undefined>;
  readonly #asking = new Map<string, Promise<void>>();

  constructor(
    answers = new Map<string, Answer>(),
    readBody: (digest: string) => Promise<Buffer | undefined> = () => Promise.resolve(undefined),
  ) {
    this.answers = answers;
    this.#readBody = readBody;
  }

  /** Throws if the answer or its body is missing, or if the body has been changed. */
  async replay(address: string): Promise<FullAnswer> {
    const blob = digestOfBlobAt(address);
    const answer = this.answers.get(address) ?? (blob === undefined ? undefined : { status: 200, digest: blob });
    if (!answer) throw notRecorded(address);
    const { digest } = answer;
    if (digest === undefined) return answer;
    const body = this.newBodies.get(digest) ?? (await this.#readBody(digest));
    if (!body) throw notRecorded(`the file for ${digest}`);
    if (digestOf(body) !== digest)
      throw badResponse(`the recording's file for ${digest} has been changed`, 'Record again with --record');
    return { ...answer, body };
  }

  /**
   * The first answer for an address stands, so that a tag which moves meanwhile cannot give a recording that contradicts
   * itself. A failure does not stand, since another policy may know a way to the same registry.
   */
  async record(address: string, ask: () => Promise<FullAnswer>): Promise<FullAnswer> {
    const askUnlessKnown = async (): Promise<void> => {
      if (this.answers.has(address)) return;
      const { status, body, ...details } = await ask();
      const digest = body && digestOf(body);
      if (digest !== undefined && body) this.newBodies.set(digest, body);
      this.answers.set(address, { status, digest, size: body?.length, ...details });
    };
    const asking = this.#asking.get(address)?.then(askUnlessKnown, askUnlessKnown) ?? askUnlessKnown();
    this.#asking.set(address, asking);
    await asking;
    return this.replay(address);
  }

  /** Resolves once no request is open. A search that has found enough leaves some behind. */
  async settled(): Promise<void> {
    await Promise.allSettled(this.#asking.values());
  }
}
