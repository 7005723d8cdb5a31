// Makes the tables sortable. A click on a heading sorts the table by that column. A second click reverses the order,
// and a third restores the original order.
const number = (text) => {
  const plain = text.replace(/^[<>]/, "").replace(/,(?=\d{3})/g, "").replace(/∞|^never$/, "Infinity");
  return parseFloat(plain);
};
const isBlank = (text) => text === "" || text === "–";
const compare = (a, b) => number(a) - number(b) || a.localeCompare(b, "en", { numeric: true });
const NEXT = { none: "ascending", ascending: "descending", descending: "none" };

for (const table of document.querySelectorAll("table")) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headings = [...table.tHead.rows[0].cells];
  for (const heading of headings) {
    heading.addEventListener("click", () => {
      const order = NEXT[heading.getAttribute("aria-sort") ?? "none"];
      const sign = { ascending: 1, descending: -1, none: 0 }[order];
      const text = (row) => row.cells[heading.cellIndex].textContent;
      const blanksLast = (a, b) => isBlank(a) - isBlank(b) || sign * compare(a, b);
      headings.forEach((each) => each.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", order);
      body.append(...(sign ? [...rows].sort((a, b) => blanksLast(text(a), text(b))) : rows));
    });
  }
}

// Show the hint to scroll whenever a table is too wide. The verdict column is pinned to the right edge, so such a table
// could otherwise look complete.
for (const frame of document.querySelectorAll(".wide")) {
  new ResizeObserver(() => frame.previousElementSibling.toggleAttribute("hidden", frame.scrollWidth <= frame.clientWidth)).observe(frame);
}
