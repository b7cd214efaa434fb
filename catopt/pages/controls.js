"use strict";
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// The mean in a cell such as "1,200 ± 30" or "<0.001%", or NaN.
function valueOf(cell) {
  const text = cell.textContent.replaceAll(",", "");
  return text.startsWith("<") ? parseFloat(text.slice(1)) / 2 : parseFloat(text);
}

// Rows are sorted within their section. A third click restores their order.
function sortBy(header) {
  const table = header.closest("table");
  const next = { ascending: "descending", descending: null };
  const order = header.ariaSort ? next[header.ariaSort] : "ascending";
  all("thead th", table).forEach((other) => (other.ariaSort = other === header ? order : null));
  const sign = order === "descending" ? -1 : 1;
  const compare = (one, other) => {
    if (!order) return one.dataset.place - other.dataset.place;
    const cells = [one, other].map((row) => row.cells[header.cellIndex]);
    const [a, b] = cells.map((cell) => (cell.className === "number" ? valueOf(cell) : NaN));
    if (!isNaN(a) || !isNaN(b)) return isNaN(a) - isNaN(b) || sign * (a - b);
    return sign * cells[0].textContent.localeCompare(cells[1].textContent, "en", { numeric: true });
  };
  for (const section of table.tBodies) section.append(...all("[data-place]", section).sort(compare));
}

function update() {
  const form = document.forms.controls.elements;
  const off = new Set(all("[name=series]:not(:checked)").map((box) => box.value));
  const show = (element, isShown) => element.classList.toggle("hidden", !isShown);
  const isChosen = (names) => !form.data.value || !names.length || names.includes(form.data.value);
  all("[data-series]").forEach((element) => show(element, !off.has(element.dataset.series)));
  all("[data-sets]").forEach((element) => show(element, isChosen(JSON.parse(element.dataset.sets))));
  for (const figure of all("figure")) {
    const drawings = all("[data-scale]", figure);
    const wanted = drawings.find((one) => one.dataset.scale === form.scale.value) ?? drawings[0];
    drawings.forEach((one) => show(one, one === wanted));
  }
}

all("thead button").forEach((button) => (button.onclick = () => sortBy(button.parentElement)));
if (document.forms.controls) {
  document.forms.controls.hidden = false;
  document.forms.controls.onchange = update;
  update();
}
