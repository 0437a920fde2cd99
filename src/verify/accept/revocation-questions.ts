// `acceptSignature` does no I/O, but only the signature tells it which OCSP responder or CRL to consult. So it returns
// each revocation request as a *question*. The caller fetches the *answer* and calls it again.
import type { AwsSignerQuestion } from '../../signature/notation/aws-signer.ts';

export type Question =
  | { readonly kind: 'ocsp'; readonly url: string; readonly request: string }
  /** With `isKept`, it asks for the last list from that address that verified, and nothing is downloaded. */
  | { readonly kind: 'crl'; readonly url: string; readonly isKept?: true }
  | ({ readonly kind: 'aws' } & AwsSignerQuestion);

/** The revocation data fetched so far, keyed by the JSON of its request: the response's bytes, or an error message. */
export type Answers = ReadonlyMap<string, Uint8Array | string>;

export interface Unanswered {
  readonly verdict: 'unanswered';
  /** The first of `questions`. */
  readonly question: Question;
  /** Each of these can be asked now, without waiting for another's answer. */
  readonly questions: readonly Question[];
}

export class NeedsAnswer extends Error {
  override name = 'NeedsAnswer';
  readonly question: Question;
  readonly questions: readonly Question[];

  constructor(question: Question, ...others: Question[]) {
    super('a question has not been asked yet');
    this.question = question;
    this.questions = [question, ...others];
  }
}

/**
 * Returns the response to a revocation request. Throws `NeedsAnswer` if it has not been fetched yet, and an Error if
 * the fetch failed.
 */
export function answerTo(question: Question, answers: Answers | undefined): Uint8Array {
  const answer = answers?.get(JSON.stringify(question));
  if (answer === undefined) throw new NeedsAnswer(question);
  if (typeof answer === 'string') throw new Error(answer);
  return answer;
}
