// Every page works without this script. It adds refreshing, help with forms and copying.
"use strict";

const REFRESH_MS = 1500;
const BACKGROUND = { "X-Inorder-Background": "1" };

const all = (selector) => [...document.querySelectorAll(selector)];
const parse = (html) => new DOMParser().parseFromString(html, "text/html");
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// A link or a form that leads elsewhere is another one: it must not inherit the focus.
const identity = (node) =>
  [node.nodeName, ...["id", "href", "action"].map((name) => node.getAttribute?.(name))].join();

// Changes only what differs, so that focus, typed text and opened details survive.
function patch(old, fresh) {
  if (identity(old) !== identity(fresh)) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.matches("[data-copy]")) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}

function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  let next = old.firstChild;
  for (const node of wanted) {
    let same = next;
    // A node with an id is looked for further on, past those that have gone.
    while (same && identity(same) !== identity(node)) same = node.id ? same.nextSibling : null;
    if (!same) {
      old.insertBefore(node, next);
      continue;
    }
    while (next !== same) next = removeAndPass(next);
    next = same.nextSibling;
    patch(same, node);
  }
  while (next) next = removeAndPass(next);
}

function removeAndPass(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

async function refresh() {
  const signal = AbortSignal.timeout(20000);
  const response = await fetch(location.href, { headers: BACKGROUND, signal, redirect: "manual" });
  // Signed out, or the system is gone: the server's own page explains it. The redirect is not
  // followed, because the sign-in page would set a token that might replace the one on show.
  if (response.type === "opaqueredirect" || [403, 404].includes(response.status)) {
    return location.reload();
  }
  if (!response.ok) throw new Error(response.statusText);
  const page = parse(await response.text());
  for (const region of all("[data-live]")) {
    const fresh = page.getElementById(region.id);
    if (fresh && !selecting(region)) patch(region, fresh);
  }
  revealCopyButtons();
}

const selecting = (region) =>
  !getSelection().isCollapsed && region.contains(getSelection().anchorNode);

async function keepFresh() {
  let paused = false;
  let took = 0;
  for (const button of all("[data-pause]")) {
    button.hidden = false;
    button.onclick = () => {
      paused = !paused;
      button.textContent = paused ? "Resume updates" : "Pause updates";
    };
  }
  for (;;) {
    // A slow server is asked less often.
    await sleep(Math.min(Math.max(REFRESH_MS, took * 5), 15000));
    if (paused || document.hidden) continue;
    const began = performance.now();
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
    took = performance.now() - began;
  }
}

function previewTopic(panel) {
  const form = panel.closest("form");
  const { csrf, topic, match } = form.elements;
  let latest = 0;
  async function update() {
    const mine = ++latest;
    await sleep(150);
    if (mine !== latest) return;
    const body = new URLSearchParams({ csrf: csrf.value, topic: topic.value, match: match.value });
    const html = await fetch(panel.dataset.preview, { method: "POST", body, headers: BACKGROUND })
      .then((response) => (response.ok && !response.redirected ? response.text() : ""))
      .catch(() => "");
    if (mine === latest) panel.replaceChildren(...parse(html).body.children);
  }
  topic.addEventListener("input", update);
  match.addEventListener("input", update);
  panel.addEventListener("click", ({ target }) => {
    if (!target.dataset.topic) return;
    topic.value = target.dataset.topic;
    topic.focus();
    topic.dispatchEvent(new Event("input"));
  });
  update();
}

// Keeps the catalogue's checkboxes and the topic in step.
function pickTypes(picker) {
  const { topic } = picker.closest("form").elements;
  const parts = () => topic.value.split(",").map((part) => part.trim()).filter(Boolean);
  const same = (part, box) => part.toLowerCase() === box.dataset.kind.toLowerCase();
  const boxes = [...picker.querySelectorAll("[data-kind]")];
  const tick = () => boxes.forEach((box) => (box.checked = parts().some((p) => same(p, box))));
  picker.addEventListener("change", ({ target }) => {
    const others = parts().filter((part) => part !== "*" && !same(part, target));
    topic.value = [...others, ...(target.checked ? [target.dataset.kind] : [])].join(", ");
    topic.dispatchEvent(new Event("input"));
  });
  topic.addEventListener("input", tick);
  tick();
}

// Turning on lanes can make a receiver discard events, so the form asks for a confirmation.
function confirmLanes(warning) {
  const { lanes, lanesReady } = warning.closest("form").elements;
  function update() {
    lanesReady.required = Number(lanes.value) > 1;
    lanesReady.parentNode.hidden = !lanesReady.required;
    warning.classList.toggle("idle", !lanesReady.required);
  }
  lanes.addEventListener("input", update);
  update();
}

function revealCopyButtons() {
  for (const button of all("[data-copy]")) button.hidden = false;
}

async function copy(button) {
  const source = document.getElementById(button.dataset.copy);
  let copied = true;
  try {
    await navigator.clipboard.writeText(source.textContent);
  } catch {
    // Plain HTTP has no clipboard API.
    getSelection().selectAllChildren(source);
    copied = document.execCommand("copy");
  }
  button.textContent = copied ? "Copied" : "Press Ctrl+C";
  button.onblur = () => (button.textContent = "Copy");
}

document.addEventListener("click", ({ target }) => {
  if (target.matches("[data-copy]")) copy(target);
  for (const menu of all(".menu[open]")) menu.open = menu.contains(target);
});
document.addEventListener("keydown", ({ key }) => {
  if (key === "Escape") for (const menu of all(".menu[open]")) menu.open = false;
});
// A double click must not create two systems, or two keys.
document.addEventListener("submit", (event) => {
  if (event.target.method !== "post") return;
  if (event.target.ariaBusy) event.preventDefault();
  event.target.ariaBusy = "true";
  setTimeout(() => event.target.removeAttribute("aria-busy"), 10000);
});

// The response to a POST: reloading it must not post again.
for (const page of all("[data-settle-at]")) history.replaceState(null, "", page.dataset.settleAt);
all("[data-preview]").forEach(previewTopic);
all("[data-picker]").forEach(pickTypes);
all("[data-lanes-warning]").forEach(confirmLanes);
revealCopyButtons();
if (document.querySelector('[data-live=""]')) keepFresh();
