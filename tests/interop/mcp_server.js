// An MCP server from the official SDK, with no auth and no CORS, on both transports. It prints each tool that it runs.
// Usage: node mcp_server.js PORT [json]
import { setTimeout as pause } from "node:timers/promises";
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { z } from "zod";

function newServer() {
  const server = new McpServer({ name: "adder", version: "1" });
  const tool = (name, inputSchema, run) =>
    server.registerTool(name, { inputSchema }, async (input) => {
      console.log(`ran ${name}`);
      return { content: [{ type: "text", text: String(await run(input)) }] };
    });
  tool("add", { a: z.number(), b: z.number() }, ({ a, b }) => a + b);
  tool("wait", { seconds: z.number() }, ({ seconds }) => pause(seconds * 1000, "waited"));
  tool("wipe", {}, () => "wiped");
  return server;
}

const app = createMcpExpressApp();
app.use((request, _, next) => {
  console.log(JSON.stringify(request.headers));
  next();
});
app.post("/mcp", async (request, response) => {
  const enableJsonResponse = process.argv[3] === "json";
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined, enableJsonResponse });
  await newServer().connect(transport);
  await transport.handleRequest(request, response, request.body);
});
app.all("/mcp", (_, response) => response.sendStatus(405));

const streams = new Map();
app.get("/sse", async (_, response) => {
  const transport = new SSEServerTransport("/messages", response);
  streams.set(transport.sessionId, transport);
  await newServer().connect(transport);
});
app.post("/messages", (request, response) =>
  streams.get(request.query.sessionId).handlePostMessage(request, response, request.body),
);
app.listen(Number(process.argv[2]), "127.0.0.1");
