// The tables are whole without this. It adds the controls, so a reader without scripts sees none that do nothing.
const collator = new Intl.Collator(undefined, { numeric: true });
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

function sortBy(table, heading) {
  const column = heading.cellIndex, rows = [...table.tBodies[0].rows];
  const numeric = "key" in rows[0].cells[column].dataset, was = heading.getAttribute("aria-sort");
  const down = was ? was === "ascending" : numeric;
  const order = numeric
    ? (a, b) => a.dataset.key - b.dataset.key
    : (a, b) => collator.compare(a.textContent, b.textContent);
  rows.sort((a, b) => (down ? -1 : 1) * order(a.cells[column], b.cells[column]));
  table.tBodies[0].append(...rows);
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", down ? "descending" : "ascending");
}

for (const heading of document.querySelectorAll(".sortable:has(td) th:not(.shape)")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  button.addEventListener("click", () => sortBy(heading.closest("table"), heading));
  heading.append(button);
}

for (const table of document.querySelectorAll(".searchable")) {
  const box = document.createElement("input"), status = document.createElement("output");
  const rows = [...table.tBodies[0].rows].map((row) => [row, folded([...row.cells].map((cell) => cell.textContent).join(" "))]);
  box.type = "search";
  box.placeholder = box.ariaLabel = "Name, id, category or trend";
  box.addEventListener("input", () => {
    const words = folded(box.value).split(/\s+/);
    for (const [row, text] of rows) row.hidden = !words.every((word) => text.includes(word));
    status.value = `${rows.filter(([row]) => !row.hidden).length} of ${rows.length}`;
  });
  table.parentNode.before(box, status);
}
