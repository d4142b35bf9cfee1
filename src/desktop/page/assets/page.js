// Keeps the page up to date, and adds keys. Every view and action works without it.
"use strict";

const SHORTEST_PAUSE = 1000;
// A tab in the background only says that it is still open.
const HIDDEN_PAUSE = 60000;

let stamp = document.body.dataset.stamp;
let timer;
let isRefreshing = false;

async function load(address) {
  const response = await fetch(address);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

function targetOf(element) {
  return element.getAttribute("formaction") ?? element.getAttribute("href");
}

// Swaps in the fresh content, and leaves the focus on the same control.
function update(region, page) {
  const fresh = page.getElementById(region.id);
  if (!fresh || fresh.innerHTML === region.innerHTML) return;
  const focused = region.contains(document.activeElement) && targetOf(document.activeElement);
  region.replaceChildren(...fresh.childNodes);
  if (!focused) return;
  const controls = [...region.querySelectorAll("a, button")];
  controls.find((control) => targetOf(control) === focused)?.focus({ preventScroll: true });
}

async function refresh() {
  const here = location.pathname.split("/").pop() + location.search;
  const job = new URLSearchParams(location.search).get("job") ?? "";
  const frame = await load("frame?" + new URLSearchParams({ for: here, job }));
  const view = document.querySelector("[data-live]");
  const hasMessage = (page) => page.getElementById("message")?.hasChildNodes();
  // A slow action has ended, and this view still shows what was before it.
  if (!view && hasMessage(frame) && !hasMessage(document)) return location.reload();
  for (const region of document.querySelectorAll("[data-frame]")) update(region, frame);
  const isTyping = document.activeElement.matches("input");
  if (view && !isTyping && frame.body.dataset.stamp !== stamp) {
    const page = await load(here);
    stamp = page.body.dataset.stamp;
    update(view, page);
  }
}

async function keepUp() {
  if (isRefreshing) return;
  clearTimeout(timer);
  isRefreshing = true;
  const begun = performance.now();
  const isAlive = await refresh().then(() => true, () => false);
  document.getElementById("ended").hidden = isAlive;
  isRefreshing = false;
  // A view that is slow to make is asked for less often.
  const pause = Math.max(SHORTEST_PAUSE, 4 * (performance.now() - begun));
  if (isAlive) timer = setTimeout(keepUp, document.hidden ? HIDDEN_PAUSE : pause);
}

function moveFocus(step) {
  const rows = [...document.querySelectorAll(".list > li, .timeline > li")];
  const reachable = rows.filter((row) => row.querySelector("a, button"));
  const index = reachable.findIndex((row) => row.contains(document.activeElement));
  reachable[index < 0 ? 0 : index + step]?.querySelector("a, button").focus();
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.altKey || event.metaKey || event.target.matches("input")) return;
  const shortcuts = [...document.querySelectorAll("[aria-keyshortcuts]")];
  const control = shortcuts.find((element) => element.getAttribute("aria-keyshortcuts") === event.key);
  if (event.key === "j") moveFocus(1);
  else if (event.key === "k") moveFocus(-1);
  else if (control?.matches("a")) control.click();
  else if (control) control.focus();
  else return;
  event.preventDefault();
});

// The second click of a double click would land on the next conflict, which nobody has read.
document.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.matches("button")) event.preventDefault();
});

document.addEventListener("visibilitychange", () => {
  if (!document.hidden) keepUp();
});

timer = setTimeout(keepUp, SHORTEST_PAUSE);
