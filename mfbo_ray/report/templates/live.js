// Keeps the live page up to date. It asks for what has changed since its version, while it is in view.
const PAUSE = 1000, PATIENCE = 60000;
let version = "", timer = null, asking = false, again = false, answered = new Date();

// Runs a change of the page, and scrolls so that what the reader was looking at stays where it was.
function inPlace(change) {
  const marks = scrollY > 0 ? [...document.querySelectorAll("main :is(h2, h3, p, img, tr, .run)")] : [];
  const seen = marks.map((mark) => [mark, mark.getBoundingClientRect()]).filter(([, box]) => box.height && box.top >= 0);
  change();
  const [mark, before] = seen.find(([mark]) => mark.isConnected && mark.offsetHeight) ?? [];
  const moved = mark ? mark.getBoundingClientRect().top - before.top : 0;
  if (Math.abs(moved) >= 1) scrollBy(0, moved);
}

function apply(update) {
  for (const [name, html] of Object.entries(update.parts)) {
    const fresh = Object.assign(document.createElement("template"), { innerHTML: html });
    morph(document.querySelector(`[data-part="${name}"]`), fresh.content);
  }
  if (update.table) takeRows(update.table);
  else if (update.parts.header) draw();
  if (update.parts.contour) showContour();
  if (update.details?.id === opened) drawDetails(update.details);
  const lead = [...document.querySelectorAll(".card .big")].map((figure) => figure.textContent);
  document.title = `${lead[0]} · ${lead[2]} · ${document.querySelector("h1").textContent}`;
}

function warn(trouble) {
  Object.assign(byId("trouble"), { textContent: trouble ?? "", hidden: !trouble });
}

async function ask() {
  clearTimeout(timer);
  again = asking;
  if (asking || document.hidden) return;
  asking = true;
  // A contour that is in view keeps its variables, even if others come to matter more.
  const contour = document.querySelector("[data-pair]:not([hidden])"), box = contour?.getBoundingClientRect();
  if (contour && box.top < innerHeight && box.bottom > 0) pair ??= contour.dataset.pair.split(",");
  const query = new URLSearchParams({ since: version, trial: opened ?? "", pair: pair ?? "" });
  const update = await fetch(`updates?${query}`, { signal: AbortSignal.timeout(PATIENCE) })
    .then((response) => (response.status === 403 ? { refused: true } : response.json()))
    .catch(() => null);
  asking = false;
  timer = setTimeout(ask, again ? 0 : PAUSE);
  if (!update) return warn(`mfbo-ray watch does not answer, so this is how things stood at ${answered.toLocaleTimeString()}. The page keeps trying.`);
  if (update.refused) return warn("mfbo-ray watch has been started again. Open the new link that it printed.");
  inPlace(() => apply(update));
  [version, answered] = [update.version, new Date()];
  warn(update.trouble);
}

document.documentElement.style.overflowAnchor = "none";
document.addEventListener("visibilitychange", ask);
document.addEventListener("wanted", ask);
direction = -1; // The latest trials come first.
ask();
