// Fetches the page again every two seconds, and swaps the sections that have changed.

const INTERVAL_MS = 2000;
const PATIENCE_MS = 15000;

const form = /** @type {HTMLFormElement | null} */ (document.querySelector("#filter"));
const pause = /** @type {HTMLButtonElement} */ (document.querySelector("#pause"));
const failure = /** @type {HTMLElement} */ (document.querySelector("#failure"));

let search = location.search;
let isPaused = new URLSearchParams(search).has("still");
let updated = new Date();
let timer = 0;
let latest = 0;

/**
 * Whether the reader has selected text in a section, which a swap would lose.
 * @param {Element} section
 * @returns {boolean}
 */
function isInUse(section) {
  const selection = getSelection();
  return selection !== null && !selection.isCollapsed && selection.containsNode(section, true);
}

/**
 * @param {string} html
 * @returns {void}
 */
function show(html) {
  const link = document.activeElement?.getAttribute("href");
  const focused = document.activeElement?.closest("section")?.id;
  for (const fresh of new DOMParser().parseFromString(html, "text/html").querySelectorAll("section")) {
    const old = document.getElementById(fresh.id);
    if (old && !old.isEqualNode(fresh) && !isInUse(old)) {
      old.replaceWith(fresh);
      if (fresh.id === focused) {
        [...fresh.querySelectorAll("a")].find((a) => a.getAttribute("href") === link)?.focus({ preventScroll: true });
      }
    }
  }
}

/** @returns {Promise<void>} */
async function update() {
  const turn = ++latest;
  clearTimeout(timer);
  let problem = "";
  try {
    // The page's own address may hold a password, which `fetch` refuses.
    const address = location.origin + location.pathname + search;
    const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const body = await response.text();
    if (!response.ok) {
      problem = body.trim();
    } else if (turn === latest) {
      show(body);
      updated = new Date();
    }
  } catch {
    problem = "The server does not answer.";
  }
  if (turn === latest) {
    failure.hidden = problem === "";
    failure.textContent = problem && `${problem} What you see is from ${updated.toLocaleTimeString()}.`;
    plan();
  }
}

/** @returns {void} */
function plan() {
  clearTimeout(timer);
  pause.textContent = isPaused ? "Resume" : "Pause";
  if (!isPaused) {
    timer = window.setTimeout(() => (document.hidden ? plan() : update()), INTERVAL_MS);
  }
}

pause.hidden = false;
pause.addEventListener("click", () => {
  isPaused = !isPaused;
  plan();
});
form?.addEventListener("submit", (event) => event.preventDefault());
form?.addEventListener("input", () => {
  search = `?${new URLSearchParams([...new FormData(form)].map(([name, value]) => [name, String(value)]))}`;
  history.replaceState(null, "", search);
  clearTimeout(timer);
  timer = window.setTimeout(update, 150);
});
plan();
