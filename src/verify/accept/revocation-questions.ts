// `acceptSignature` does no I/O, and learns only from a signature whom to ask about revocation. So it hands back its
// questions, and is called again with the answers.
import type { AwsSignerQuestion } from '../../signature/notation/aws-signer.ts';

export type Question =
  | { readonly kind: 'ocsp'; readonly url: string; readonly request: string }
  | { readonly kind: 'crl'; readonly url: string }
  | ({ readonly kind: 'aws' } & AwsSignerQuestion);

/** By the question's JSON: the bytes that came back, or why none did. */
export type Answers = ReadonlyMap<string, Uint8Array | string>;

export interface Unanswered {
  readonly verdict: 'unanswered';
  readonly question: Question;
}

export class NeedsAnswer extends Error {
  override name = 'NeedsAnswer';
  readonly question: Question;

  constructor(question: Question) {
    super('a question has not been asked yet');
    this.question = question;
  }
}

export function answerTo(question: Question, answers: Answers | undefined): Uint8Array {
  const answer = answers?.get(JSON.stringify(question));
  if (answer === undefined) throw new NeedsAnswer(question);
  if (typeof answer === 'string') throw new Error(answer);
  return answer;
}
