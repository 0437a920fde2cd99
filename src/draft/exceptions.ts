// The dated exceptions for what a draft could not verify: only those tags and digests, and only where they are used.
import type { WorkloadImage } from '../audit/collect/workloads.ts';
import { exceptionEnd, type ImageInNamespace, selectionsOf } from '../audit/fixes/exceptions.ts';
import { parseImage, referencesOf, spellOut } from '../image/reference.ts';
import type { EffectivePolicy } from '../policy/in-force/policy-set.ts';
import { compareText } from '../support/text.ts';
import { readingsOf } from '../verify/rules/name.ts';
import type { Examined } from './examine-all.ts';
import type { Left } from './outcome.ts';

export interface DraftException {
  readonly images: readonly string[];
  readonly namespaces?: readonly string[] | undefined;
  readonly until: string;
  readonly reason: string;
}

function needingException({ outcomes, waived }: Examined): [WorkloadImage, Left][] {
  return [...outcomes].flatMap(([use, outcome]): [WorkloadImage, Left][] =>
    outcome.kind === 'left' && !waived.has(use) ? [[use, outcome]] : [],
  );
}

export function planExceptions(examined: Examined, policy: EffectivePolicy, now: Date): DraftException[] {
  const verifiedNames = new Set(
    [...examined.outcomes].flatMap(([{ image, runningDigest }, { kind }]) =>
      kind === 'verified' && runningDigest === undefined ? image : [],
    ),
  );
  const namesOf = ({ image, runningDigest }: WorkloadImage): string[] => {
    const written = parseImage(image);
    // If the tag has since moved to a build that verifies, only the old build needs the exception.
    const digest = written.digest ?? (verifiedNames.has(image) ? runningDigest : undefined);
    return readingsOf({ image, policy }, { ...written, digest }).map((each) => spellOut(referencesOf(each)[0]));
  };
  const byReason = Map.groupBy(needingException(examined), ([, { reason }]) => reason);
  return [...byReason]
    .sort(([a], [b]) => compareText(a, b))
    .flatMap(([reason, same]) => {
      const uses = same
        .flatMap(([use]) =>
          namesOf(use).map((image): ImageInNamespace => ({ image, namespace: use.identity.namespace })),
        )
        .sort((a, b) => compareText(a.image, b.image));
      return selectionsOf(uses).map(({ images, namespaces }) => ({
        images,
        // A manifest or an argument may not say where its image will run.
        namespaces: namespaces.includes('') ? undefined : namespaces,
        until: exceptionEnd(now),
        reason,
      }));
    });
}
