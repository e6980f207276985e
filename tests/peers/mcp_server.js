// An MCP server from the official SDK, with no auth, over streamable HTTP. Usage: node mcp_server.js PORT
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { z } from "zod";

const app = createMcpExpressApp();
app.use((request, _, next) => {
  console.log(JSON.stringify(request.headers));
  next();
});
app.post("/mcp", async (request, response) => {
  const server = new McpServer({ name: "adder", version: "1" });
  server.registerTool("add", { inputSchema: { a: z.number(), b: z.number() } }, ({ a, b }) => ({
    content: [{ type: "text", text: String(a + b) }],
  }));
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  await server.connect(transport);
  await transport.handleRequest(request, response, request.body);
});
app.all("/mcp", (_, response) => response.sendStatus(405));
app.listen(Number(process.argv[2]), "127.0.0.1");
