const EVERY_MS = 5000;
let heard = new Date();

// The keyboard's place, open lists and scrolled tables outlast the change.
function replace(live, fresh) {
  const key = live.contains(document.activeElement) && document.activeElement.dataset.key;
  const twin = (element) => fresh.querySelector(`#${element.id}`);
  const scrolled = [...live.querySelectorAll(".scroll[id]")].map((e) => [twin(e), e.scrollLeft]);
  for (const list of live.querySelectorAll("details[id]")) twin(list)?.toggleAttribute("open", list.open);
  live.replaceWith(fresh);
  for (const [table, left] of scrolled) table?.scrollTo(left, 0);
  [...fresh.querySelectorAll("[data-key]")].find((e) => e.dataset.key === key)?.focus({ preventScroll: true });
}

async function refresh() {
  const banner = document.getElementById("lost");
  try {
    const signal = AbortSignal.timeout(EVERY_MS);
    const response = await fetch(location.href, { cache: "no-store", signal });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const live = document.getElementById("live"), fresh = page.getElementById("live");
    if (page.getElementById("login") || (fresh && fresh.dataset.rights !== live.dataset.rights)) return location.reload();
    if (!response.ok || !fresh) throw new Error("not the operator page");
    replace(live, fresh);
    document.title = page.title;
    heard = new Date();
    banner.hidden = true;
  } catch {
    document.getElementById("heard").textContent = heard.toLocaleString();
    document.title = "No contact · milops-rt";
    banner.hidden = false;
  }
}

setTimeout(async function again() {
  await refresh();
  setTimeout(again, EVERY_MS);
}, EVERY_MS);
