// The table of trials. Only one page of it is ever in the document, and cells are only ever set as text.
"use strict";
const PAGE = 25, STATUS = 1, FIDELITY = 2;
const byId = (id) => document.getElementById(id);
const collator = new Intl.Collator(undefined, { numeric: true });
const rows = new Map();
let layout = { columns: [] }, numeric = [], shown = [], page = 0, sorted = 0, direction = 1;

function element(parent, tag, content = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: content, className }));
}

// Makes an element's content like another's, and keeps every node that it can. So whatever the reader has
// opened, scrolled, selected or focused stays as it is.
function morph(old, fresh) {
  const fits = (a, b) => a.nodeName === b.nodeName && a.id === b.id;
  let next = old.firstChild;
  for (const node of [...fresh.childNodes]) {
    let own = next;
    while (own && !fits(own, node)) own = node.id || (own.id && !fresh.querySelector(`#${own.id}`)) ? own.nextSibling : null;
    if (!own) {
      old.insertBefore(node, next);
      continue;
    }
    while (next !== own) next = drop(next);
    next = own.nextSibling;
    if (node.nodeType !== Node.ELEMENT_NODE) {
      if (own.data !== node.data) own.data = node.data;
      continue;
    }
    for (const name of new Set([...own.getAttributeNames(), ...node.getAttributeNames()])) {
      const value = node.getAttribute(name);
      if (name === "open" || own.getAttribute(name) === value) continue;
      if (value === null) own.removeAttribute(name);
      else own.setAttribute(name, value);
    }
    morph(own, node);
  }
  while (next) next = drop(next);
}

function drop(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

function text(cell) {
  if (typeof cell !== "number") return cell === null ? "" : String(cell);
  const size = Math.abs(cell);
  if (Number.isInteger(cell) && size < 1e10) return String(cell);
  const rounded = Number(cell.toPrecision(6));
  return size < 1e-4 || size >= 1e10 ? rounded.toExponential() : String(rounded);
}

// Empty cells come last, whichever the direction.
function compare(first, second) {
  const a = first[sorted], b = second[sorted];
  if (a === null || b === null) return (a === null) - (b === null) || first[0] - second[0];
  const order = typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b);
  return direction * order || first[0] - second[0];
}

function draw() {
  page = Math.max(Math.min(page, Math.ceil(shown.length / PAGE) - 1), 0);
  const body = document.createElement("tbody"), start = page * PAGE, end = Math.min(start + PAGE, shown.length);
  const marked = new Set(JSON.parse(document.querySelector("header").dataset.marked));
  for (const row of shown.slice(start, end)) {
    const line = element(body, "tr", "", marked.has(row[0]) ? "marked" : row[STATUS]);
    line.dataset.trial = row[0];
    element(element(line, "td", "", "num"), "button", row[0], "link");
    row.slice(1).forEach((value, column) => {
      element(line, "td", text(value), numeric[column + 1] ? "num" : "").title = value ?? "";
    });
  }
  morph(byId("table").tBodies[0], body);
  const count = (n) => n.toLocaleString("en");
  byId("shown").textContent = end ? `${count(start + 1)}–${count(end)} of ${count(shown.length)}` : "No trials";
  byId("previous").disabled = page === 0;
  byId("next").disabled = end === shown.length;
}

function select() {
  const wanted = byId("search").value.trim().toLowerCase();
  const fidelity = byId("fidelity").value, status = byId("status").value;
  const holds = (cell, column) => (column === 0 || typeof cell === "string") && String(cell).toLowerCase().includes(wanted);
  shown = [...rows.values()].filter(
    (row) => (!fidelity || row[FIDELITY] === fidelity) && (!status || row[STATUS] === status) && (!wanted || row.some(holds)),
  );
  shown.sort(compare);
  [...byId("table").tHead.querySelectorAll("th")].forEach((heading, column) => {
    heading.classList.toggle("num", Boolean(numeric[column]));
    heading.ariaSort = column === sorted ? (direction > 0 ? "ascending" : "descending") : null;
  });
  draw();
}

function setColumns(given) {
  sorted = Math.max(given.columns.indexOf(layout.columns[sorted]), 0);
  layout = given;
  numeric = [];
  rows.clear();
  byId("left-out").textContent = given.left_out ? `To keep this page quick, it leaves out ${given.left_out} of the columns.` : "";
  byId("table").tHead.replaceChildren();
  const line = byId("table").tHead.insertRow();
  given.columns.forEach((name, column) => {
    const heading = element(line, "th");
    element(heading, "button", name).title = name;
    heading.addEventListener("click", () => {
      direction = column === sorted ? -direction : 1;
      [sorted, page] = [column, 0];
      select();
    });
  });
}

// Takes in new and changed rows. If columns come with them, they replace the whole table.
function takeRows(given) {
  if (given.columns) setColumns(given);
  for (const row of given.rows) {
    rows.set(row[0], row);
    row.forEach((cell, column) => (numeric[column] ||= typeof cell === "number"));
  }
  for (const [id, column] of [["fidelity", FIDELITY], ["status", STATUS]]) {
    const menu = byId(id), values = new Set(given.rows.map((row) => row[column]));
    for (const option of menu.options) values.delete(option.value);
    for (const value of [...values].sort(collator.compare)) menu.add(new Option(value, value));
  }
  select();
}

for (const id of ["fidelity", "status", "search"]) {
  byId(id).addEventListener("input", () => {
    page = 0;
    select();
  });
}
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).addEventListener("click", () => {
    page += step;
    draw();
  });
}
