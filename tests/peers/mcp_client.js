// The official SDK's client, given only a URL. Usage: node mcp_client.js URL
// Prints the URL to open, then calls a tool until its token has been refreshed, then prints what it saw.
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as pause } from "node:timers/promises";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const callback = createServer((_, response) => response.end("Connected.")).listen(0, "127.0.0.1");
await once(callback, "listening");
const redirectUrl = `http://127.0.0.1:${callback.address().port}/callback`;

const saved = { tokens: [] };
const authProvider = {
  redirectUrl,
  clientMetadata: { client_name: "SDK client", redirect_uris: [redirectUrl], token_endpoint_auth_method: "none" },
  clientInformation: () => saved.client,
  saveClientInformation: (client) => (saved.client = client),
  tokens: () => saved.tokens.at(-1),
  saveTokens: (tokens) => saved.tokens.push(tokens),
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: (verifier) => (saved.verifier = verifier),
  redirectToAuthorization: (url) => console.log(String(url)),
};
const newTransport = () => new StreamableHTTPClientTransport(new URL(process.argv[2]), { authProvider });
const newClient = () => new Client({ name: "test", version: "1" });

const first = newTransport();
const answered = once(callback, "request");
await newClient()
  .connect(first)
  .catch((error) => {
    if (!(error instanceof UnauthorizedError)) throw error;
  });
const [request] = await answered;
await first.finishAuth(new URL(request.url, redirectUrl).searchParams.get("code"));

const client = newClient();
await client.connect(newTransport());
const { tools } = await client.listTools();
const sums = new Set();
for (let calls = 0; calls < 300 && saved.tokens.length < 2; calls++) {
  await pause(200);
  sums.add((await client.callTool({ name: "add", arguments: { a: 2, b: 3 } })).content[0].text);
}
console.log(JSON.stringify({ tools: tools.map((tool) => tool.name), sums: [...sums], tokens: saved.tokens }));
process.exit();
