// Only the browser knows a link's #fragment, and it would be lost at the provider's page.
const link = document.getElementById("onward");
const url = new URL(link.href);
const next = url.searchParams.get("next");
if (!next.includes("#")) url.searchParams.set("next", next + location.hash);
link.href = url;
if ("goes" in link.dataset) location.replace(url);
