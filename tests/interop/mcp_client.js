// Prints the URL to open, then what it saw. Usage: node mcp_client.js URL
import { once } from "node:events";
import { createServer } from "node:http";
import { converse } from "./mcp_session.js";

const callback = createServer((_, response) => response.end("Connected.")).listen(0, "127.0.0.1");
await once(callback, "listening");
const redirectUrl = `http://127.0.0.1:${callback.address().port}/callback`;

async function consent(page) {
  console.log(page);
  const [request] = await once(callback, "request");
  return new URL(request.url, redirectUrl).searchParams.get("code");
}
console.log(JSON.stringify(await converse(process.argv[2], redirectUrl, consent)));
process.exit();
