// What a click does: it opens a trial's details, or chooses the variables of the contour.
const HEADINGS = { input: "Design", judged: "Objectives and limits", further: "Other outputs", record: "The run" };
const REACH = 12; // Pixels within which a click finds a mark.
let opened = null, pair = null;

// `cells` are a kind, a name and a value each, and `texts` a heading and a text.
function drawDetails({ status, fidelity, cells, texts }) {
  byId("details-title").textContent = `Trial ${opened} at ${fidelity}: ${status}`;
  const body = document.createElement("div"), columns = element(body, "div", "", "columns");
  for (const [kind, heading] of Object.entries(HEADINGS)) {
    const own = cells.filter((cell) => cell[0] === kind && cell[2] !== null && !(kind === "record" && cell[1] === "error" && texts.length));
    if (!own.length) continue;
    const group = element(columns, "div");
    element(group, "h3", heading);
    const table = element(element(group, "div", "", "scroll tall"), "table", "", "design");
    for (const [, name, value] of own) {
      const line = element(table, "tr"), limit = kind === "judged" && Object.hasOwn(layout.limits, name) && layout.limits[name];
      const broken = limit && (value < (limit[0] ?? -Infinity) || value > (limit[1] ?? Infinity));
      const label = element(line, "td", name);
      if (limit) element(label, "span", ` (${limit[2]})`, "quiet");
      element(line, "td", text(value), `strong ${typeof value === "number" ? "num" : "right"} ${broken ? "bad" : ""}`).title = value;
    }
  }
  for (const [heading, content] of texts) {
    element(body, "h3", heading);
    element(body, "pre", content);
  }
  // A log stays at its end, unless the reader has scrolled up.
  const logs = () => [...byId("details-body").querySelectorAll("pre")];
  const read = logs().filter((log) => log.scrollHeight - log.scrollTop - log.clientHeight > 4);
  morph(byId("details-body"), body);
  for (const log of logs()) if (!read.includes(log) && log.previousSibling.textContent !== "Error") log.scrollTop = log.scrollHeight;
}

function openTrial(id) {
  const row = rows.get(id);
  if (!row) return;
  opened = id;
  const names = layout.columns.map((name, column) => (layout.kinds[column] === "record" ? name.replace("trial.", "") : name));
  const cells = row.map((value, column) => [layout.kinds[column], names[column], value]);
  byId("details-body").replaceChildren();
  byId("details").showModal();
  drawDetails({ status: row[STATUS], fidelity: row[FIDELITY], cells, texts: layout.errors?.[id] ? [["Error", layout.errors[id]]] : [] });
  document.dispatchEvent(new Event("wanted"));
}

// The id of the trial that is drawn nearest to the pointer, if the pointer is on a plot.
function trialAt({ target, clientX, clientY }) {
  if (!target.dataset?.links) return null;
  const box = target.getBoundingClientRect(), scale = target.getAttribute("width") / box.width;
  const x = (clientX - box.left) * scale, y = (clientY - box.top) * scale;
  let found = null, least = REACH * Math.max(scale, 1);
  for (const [left, right, height, id] of JSON.parse(target.dataset.links)) {
    const distance = Math.hypot(Math.max(left - x, x - right, 0), y - height);
    if (distance < least) [found, least] = [id, distance];
  }
  return found;
}

// Shows the chosen pair's contour, or until there is one, the one that was shown before.
function showContour() {
  const pictures = [...document.querySelectorAll("[data-pair]")];
  if (!pictures.length) return;
  const offered = [...byId("across").options].map((option) => option.value);
  if (pair && !pair.every((value) => offered.includes(value))) pair = null;
  const wanted = pair ?? pictures[0].dataset.pair.split(",");
  const find = (two) => pictures.find((picture) => picture.dataset.pair === String(two));
  const found = find(wanted) ?? find([...wanted].reverse()), before = pictures.find((picture) => !picture.hidden);
  [byId("across").value, byId("up").value] = wanted;
  for (const picture of pictures) picture.hidden = picture !== (found ?? before);
  byId("contour-wait").hidden = Boolean(found);
}

document.addEventListener("change", ({ target }) => {
  if (target.id !== "across" && target.id !== "up") return;
  const before = pair ?? document.querySelector("[data-pair]").dataset.pair.split(",");
  pair = [byId("across").value, byId("up").value];
  if (pair[0] === pair[1]) pair = [...before].reverse();
  showContour();
  document.dispatchEvent(new Event("wanted"));
});
document.addEventListener("mousemove", (move) => {
  if (!move.target.dataset?.links) return;
  const id = trialAt(move);
  move.target.style.cursor = id === null ? "" : "pointer";
  move.target.title = id === null ? "" : `Trial ${id}`;
});
document.addEventListener("click", (click) => {
  const link = click.target.closest("a[href^='#']"), id = click.target.closest("[data-trial]")?.dataset.trial ?? trialAt(click);
  if (id !== null && (click.target.matches("button") || !String(getSelection()))) openTrial(Number(id));
  // In a frame, such as MLflow's, a link to a section would load the page anew, or another one.
  if (link && window.self !== window.top) {
    click.preventDefault();
    byId(link.getAttribute("href").slice(1)).scrollIntoView();
  }
});
byId("close").addEventListener("click", () => byId("details").close());
byId("details").addEventListener("close", () => (opened = null));
