// The official SDK's client, given only a URL, for Node and for a browser.
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

// Calls a tool that outlasts an access token, then another. `consent` takes a URL to open, and gives the code.
export async function converse(url, redirectUrl, consent) {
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
    redirectToAuthorization: (page) => void (saved.code = consent(String(page))),
  };
  const Transport = url.endsWith("/sse") ? SSEClientTransport : StreamableHTTPClientTransport;
  const newTransport = () => new Transport(new URL(url), { authProvider });
  const newClient = () => new Client({ name: "test", version: "1" });

  const first = newTransport();
  await newClient()
    .connect(first)
    .catch((error) => {
      if (!(error instanceof UnauthorizedError)) throw error;
    });
  await first.finishAuth(await saved.code);

  const client = newClient();
  await client.connect(newTransport());
  const tools = (await client.listTools()).tools.map((tool) => tool.name);
  const call = async (name, input) => (await client.callTool({ name, arguments: input })).content[0].text;
  const results = [await call("wait", { seconds: 6 }), await call("add", { a: 2, b: 3 })];
  return { tools, results, tokens: saved.tokens };
}

globalThis.converse = converse;
