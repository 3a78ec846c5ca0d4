const EVERY_MS = 5000;
let heard = new Date();

async function refresh() {
  const banner = document.getElementById("lost");
  try {
    const signal = AbortSignal.timeout(EVERY_MS);
    const response = await fetch(location.href, { cache: "no-store", signal });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.getElementById("live");
    if (!response.ok || !fresh) throw new Error("not the operator page");
    document.getElementById("live").replaceWith(fresh);
    document.title = page.title;
    heard = new Date();
    banner.hidden = true;
  } catch {
    document.getElementById("heard").textContent = heard.toLocaleString();
    document.title = "No contact · milops-rt";
    banner.hidden = false;
  }
  setTimeout(refresh, EVERY_MS);
}

setTimeout(refresh, EVERY_MS);
