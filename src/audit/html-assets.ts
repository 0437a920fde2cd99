export const STYLE = `
:root { color-scheme: light dark; --allow: #1a7f4b; --deny: #c4302b; --error: #a86500; --line: #8884; --soft: #777; }
@media (prefers-color-scheme: dark) { :root { --allow: #4cc38a; --deny: #ff7b72; --error: #e3b341; --soft: #aaa; } }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 84rem; margin: 2rem auto; padding: 0 1.5rem; }
h1 { margin-bottom: 0.2rem; }
h2 { font-size: 1.1rem; }
small, .soft { color: var(--soft); }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 0 3rem; }
.chart { display: grid; grid-template-columns: fit-content(14rem) 1fr max-content; gap: 0.4rem 0.8rem;
  align-items: center; max-height: 22rem; overflow-y: auto; overflow-wrap: anywhere; }
svg { width: 100%; height: 1.1rem; }
.allow { color: var(--allow); fill: var(--allow); }
.deny { color: var(--deny); fill: var(--deny); }
.error { color: var(--error); fill: var(--error); }
.filters { display: flex; flex-wrap: wrap; gap: 0.8rem; align-items: center; }
input, select { font: inherit; padding: 0.3rem 0.5rem; }
input { flex: 0 1 24rem; }
table { width: 100%; margin-top: 1rem; border-collapse: collapse; table-layout: fixed; }
th, td { padding: 0.5rem 0.8rem 0.5rem 0; border-bottom: 1px solid var(--line); text-align: left;
  vertical-align: top; overflow-wrap: anywhere; }
th:nth-child(1) { width: 10%; } th:nth-child(2) { width: 15%; } th:nth-child(3) { width: 22%; } th:nth-child(4) { width: 11%; }
td small { display: block; }
`;

export const SCRIPT = `
const [search, verdict, shown] = ['search', 'verdict', 'shown'].map((id) => document.getElementById(id));
const rows = [...document.querySelectorAll('tbody tr')].map((row) => [row, row.textContent.toLowerCase()]);
function filter() {
  const words = search.value.toLowerCase().split(/\\s+/);
  let count = 0;
  for (const [row, text] of rows) {
    row.hidden = !(verdict.value.includes(row.dataset.verdict) && words.every((word) => text.includes(word)));
    if (!row.hidden) count++;
  }
  shown.textContent = count + ' of ' + rows.length + ' shown';
}
search.addEventListener('input', filter);
verdict.addEventListener('change', filter);
filter();
`;
