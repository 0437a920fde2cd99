export const STYLE = `
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --code: #f0f2f5; --line: #d9dde3; --text: #1b2129;
  --soft: #59636f; --link: #0b5cc4; --allow: #1a7f4b; --deny: #c4302b; --error: #946000; }
@media (prefers-color-scheme: dark) {
  :root { --page: #0f1318; --card: #181e25; --code: #0f1318; --line: #303944; --text: #e4e9ef;
    --soft: #9ba7b4; --link: #79b8ff; --allow: #4cc38a; --deny: #ff7b72; --error: #e3b341; }
}
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 82rem; margin: 0 auto; padding: 1.5rem 2rem 3rem;
  background: var(--page); color: var(--text); overflow-wrap: anywhere; }
header { display: flex; flex-wrap: wrap; gap: 0 2rem; justify-content: space-between; align-items: baseline; margin-bottom: 1rem; }
h1 { margin: 0; font-size: 2rem; line-height: 1.2; }
h2 { margin: 1.75rem 0 0.6rem; font-size: 1.05rem; }
p { margin: 0; }
a { color: var(--link); white-space: nowrap; }
small, .soft { color: var(--soft); font-size: 0.85rem; }
.allow { color: var(--allow); fill: var(--allow); }
.deny { color: var(--deny); fill: var(--deny); }
.error { color: var(--error); fill: #e3b341; }
svg { display: block; width: 100%; height: 0.4rem; border-radius: 1rem; }
input, select, button { font: inherit; color: inherit; background: var(--card); border: 1px solid var(--line);
  border-radius: 0.4rem; padding: 0.45rem 0.7rem; }
button, summary { cursor: pointer; }
#answer, .card, .fix, #rows { background: var(--card); border: 1px solid var(--line); border-radius: 0.6rem; }

#answer { padding: 1.4rem 1.5rem 1.1rem; }
#answer p { margin-top: 0.4rem; font-size: 1.1rem; }
#answer svg { height: 0.7rem; margin: 1rem 0 0.5rem; }
.columns { display: grid; grid-template-columns: minmax(0, 1fr) 23rem; gap: 0 1.5rem; }

.fix { margin-bottom: 0.5rem; }
.fix > summary { display: grid; grid-template-columns: auto minmax(0, 1fr) fit-content(40%) auto; gap: 0 0.75rem;
  align-items: baseline; padding: 0.7rem 1rem; }
.fix > summary::-webkit-details-marker { display: none; }
.fix > summary::after { content: '+'; color: var(--soft); grid-area: 1 / 4; }
.fix[open] > summary::after { content: '−'; }
.fix:target { border-color: var(--link); }
.fix > div { padding: 0 1rem 0.9rem 3.35rem; font-size: 0.92rem; }
.fix p, .exception, .paste { margin-top: 0.5rem; }
.fix p:first-child { margin-top: 0; }
.number { min-width: 1.6rem; padding: 0 0.3rem; border-radius: 1rem; background: var(--text); color: var(--card);
  font-size: 0.85rem; line-height: 1.6rem; font-weight: bold; text-align: center; }
.gain { color: var(--allow); font-size: 0.9rem; text-align: right; }
.exception > summary, .others > summary { color: var(--link); }
.others > summary { padding: 0.4rem 0; }
.paste { display: flex; align-items: start; background: var(--code); border: 1px solid var(--line); border-radius: 0.4rem; }
.paste button { flex: none; margin: 0.45rem; padding: 0.25rem 0.6rem; font-size: 0.8rem; }
pre { flex: 1; min-width: 0; max-height: 16rem; margin: 0; padding: 0.65rem 0 0.65rem 0.8rem; overflow-y: auto;
  font: 0.8rem/1.55 ui-monospace, monospace; white-space: pre-wrap; word-break: break-all; }

.card { padding: 0.4rem 1rem 0.7rem; }
.namespace { display: flex; flex-wrap: wrap; gap: 0.2rem 0.6rem; justify-content: space-between; align-items: baseline; padding: 0.45rem 0; }
.namespace small { font-size: 0.78rem; }

.filters { display: flex; flex-wrap: wrap; gap: 0.5rem 0.75rem; align-items: center; }
.filters input { flex: 0 1 24rem; min-width: 0; }
#rows { margin: 0.75rem 0; padding: 0; list-style: none; overflow: hidden; }
#rows li { display: grid; grid-template-columns: minmax(0, 2fr) minmax(0, 5fr) 7rem; gap: 0.3rem 1.5rem;
  margin-top: -1px; padding: 0.65rem 1rem; border-top: 1px solid var(--line); }
#rows small { display: block; }
.images p + p { margin-top: 0.4rem; }
.result { text-align: right; }

@media (max-width: 68rem) { .columns { grid-template-columns: minmax(0, 1fr); } }
@media (max-width: 44rem) {
  body { padding: 1rem 0.75rem 2rem; }
  h1 { font-size: 1.55rem; }
  #answer { padding: 1rem; }
  #answer p { font-size: 1rem; }
  .fix > summary { grid-template-columns: auto minmax(0, 1fr) auto; }
  .fix > summary::after { grid-area: 1 / 3; }
  .gain { grid-area: 2 / 2; text-align: left; }
  .fix > div { padding-left: 1rem; }
  .paste { flex-direction: column; align-items: stretch; }
  .paste button { margin-top: 0; padding: 0.5rem; }
  pre { flex: auto; padding-right: 0.8rem; }
  .filters input { flex: 1 1 100%; }
  #rows li { grid-template-columns: minmax(0, 1fr) fit-content(35%); column-gap: 0.75rem; }
  .images { grid-area: 2 / 1 / 3 / 3; }
}
`;

/** Without it the page still shows everything. It adds copying, filtering and a short first page of workloads. */
export const SCRIPT = `
async function copy(button) {
  const block = button.previousElementSibling;
  try {
    await navigator.clipboard.writeText(block.textContent + '\\n');
    button.textContent = 'Copied';
  } catch {
    // A page that is served over plain HTTP has no clipboard.
    getSelection().selectAllChildren(block);
    button.textContent = 'Selected';
  }
  setTimeout(() => (button.textContent = 'Copy'), 2000);
}

function openFix(hash) {
  let details = document.getElementById(hash.slice(1));
  for (; details; details = details.parentElement.closest('details')) details.open = true;
}

document.addEventListener('click', ({ target }) => {
  if (target.matches('.paste button')) copy(target);
  if (target.matches('a')) openFix(target.hash);
});
openFix(location.hash);

const PAGE = 50;
const [search, verdict, shown, more] = ['search', 'verdict', 'shown', 'more'].map((id) => document.getElementById(id));
const rows = [...document.querySelectorAll('#rows li')].map((row) => [row, row.textContent.toLowerCase()]);
let limit = PAGE;

function filter(newLimit) {
  limit = newLimit;
  const words = search.value.toLowerCase().split(/[\\s/]+/);
  let matches = 0;
  for (const [row, text] of rows) {
    const isMatch = verdict.value.includes(row.dataset.verdict) && words.every((word) => text.includes(word));
    if (isMatch) matches++;
    row.hidden = !isMatch || matches > limit;
  }
  shown.textContent = matches + ' of ' + rows.length + ' match';
  more.hidden = matches <= limit;
}

if (rows.length > 0) {
  search.addEventListener('input', () => filter(PAGE));
  verdict.addEventListener('change', () => filter(PAGE));
  more.addEventListener('click', () => filter(limit * 4));
  filter(PAGE);
}
`;
