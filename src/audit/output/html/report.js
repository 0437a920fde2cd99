// Inlined in the HTML report by page.ts. Adds copying, and filtering and paging of the workload list.
// The report shows all its content without this script.

async function copy(button) {
  const block = button.previousElementSibling;
  try {
    await navigator.clipboard.writeText(block.textContent + '\n');
    button.textContent = 'Copied';
  } catch {
    // The Clipboard API is unavailable over plain HTTP. Fall back to selecting the text.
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
const search = document.getElementById('search');
const verdict = document.getElementById('verdict');
const shown = document.getElementById('shown');
const more = document.getElementById('more');
const rows = [...document.querySelectorAll('#rows li')].map((row) => [row, row.textContent.toLowerCase()]);
let limit = PAGE;

function filter(newLimit) {
  limit = newLimit;
  const words = search.value.toLowerCase().split(/[\s/]+/);
  let matches = 0;
  for (const [row, text] of rows) {
    const isWanted = verdict.value.includes(row.dataset.verdict) || verdict.value === row.dataset.state;
    const isMatch = isWanted && words.every((word) => text.includes(word));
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
