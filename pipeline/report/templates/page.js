// Makes the tables sortable. A click on a heading sorts the table by that column. A second click reverses the order,
// and a third restores the original order.
const number = (text) => {
  const plain = text.replace(/^([<>]|under |over )/, "").replace(/,(?=\d{3})/g, "").replace(/∞|^never$/, "Infinity");
  return parseFloat(plain);
};
// A bound such as ">99%" comes just after the number itself, and "<1%" just before it.
const side = (text) => /^(>|over )/.test(text) - /^(<|under )/.test(text);
const isBlank = (text) => text === "" || text === "–";
const compare = (a, b) => number(a) - number(b) || side(a) - side(b) || a.localeCompare(b, "en", { numeric: true });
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

// Show the hint to scroll whenever a table or a picture is too wide, because it could otherwise look complete.
for (const hint of document.querySelectorAll(".hint")) {
  const content = hint.nextElementSibling;
  const frames = content.matches(".wide") ? [content] : [...content.children];
  const update = () => hint.toggleAttribute("hidden", frames.every((frame) => frame.scrollWidth <= frame.clientWidth));
  new ResizeObserver(update).observe(content);
}

// On a phone, a figure's panels are one below the other. They start folded, so that the page stays short.
if (matchMedia("(max-width: 40rem)").matches) {
  for (const element of document.querySelectorAll("details.panels")) element.open = false;
}

// The reader can choose one condition. An element's data-about has the values of the swept keys that it is about, and
// it stays if the condition has those same values.
const chooser = document.querySelector(".chooser select");
const MAX_OPEN_ROWS = 8;
if (chooser) {
  const about = (element) => JSON.parse(element.dataset.about ?? "{}");
  const marked = [...document.querySelectorAll("section [data-about]")].map((element) => [element, about(element)]);
  const wasOpen = new Map([...document.querySelectorAll("details")].map((element) => [element, element.open]));
  const choose = () => {
    const isAll = chooser.selectedIndex === 0;
    const chosen = about(chooser.selectedOptions[0]);
    for (const [element, values] of marked) {
      const matches = Object.entries(values).every(([key, value]) => chosen[key] === value);
      element.hidden = isAll ? "chosen" in element.dataset : !matches;
    }
    for (const element of document.querySelectorAll("li[data-overview]")) element.hidden = !isAll;
    for (const element of document.querySelectorAll("figure, .table")) {
      const shown = element.querySelectorAll(".pictures > :not([hidden]), tbody > :not([hidden])").length;
      element.hidden = !isAll && (shown === 0 || "overview" in element.dataset);
      const fold = element.closest("details") ?? element.querySelector("details");
      if (fold) fold.open = isAll ? wasOpen.get(fold) : shown <= MAX_OPEN_ROWS || element.id === "table-summary" || element.matches("figure");
    }
    for (const section of document.querySelectorAll("section")) {
      section.hidden = !section.querySelector(":is(li, figure, .table):not([hidden])");
      document.querySelector(`nav a[href="#${section.id}"]`)?.parentElement.toggleAttribute("hidden", section.hidden);
    }
    document.body.classList.toggle("one-condition", !isAll);
  };
  chooser.addEventListener("change", choose);
  chooser.closest(".chooser").hidden = false; // it stays hidden if scripts are off
  for (const row of document.querySelectorAll("#table-answers tbody tr")) {
    row.title = "Show only this condition";
    row.addEventListener("click", () => {
      if (String(getSelection())) return; // the reader is copying text
      const index = [...chooser.options].findIndex((option) => option.dataset.about === row.dataset.about);
      chooser.selectedIndex = index === chooser.selectedIndex ? 0 : Math.max(index, 0);
      choose();
    });
  }
}
