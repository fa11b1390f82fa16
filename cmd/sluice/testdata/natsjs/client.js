// A producer and a consumer that know nothing of Sluice.
// Usage: node client.js NATS_URL COUNT. Prints a line of JSON for each message consumed.
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect, headers } from "@nats-io/transport-node";

const [servers, count] = [process.argv[2], Number(process.argv[3])];
const nc = await connect({ servers });
const js = jetstream(nc);
await (await jetstreamManager(nc)).streams.add({ name: "IN", subjects: ["in.*"] });

const messages = await (await js.consumers.get("OUT", "workers")).consume();
const began = performance.now();
for (let i = 0; i < count; i++) {
  const h = headers();
  h.set("Order-Id", `o${i}`);
  await js.publish("in.acme", String(i), { headers: h });
}
let seen = 0;
for await (const m of messages) {
  const ms = performance.now() - began;
  console.log(JSON.stringify({ body: m.string(), order: m.headers.get("Order-Id"), key: m.headers.get("Sluice-Key"), ms }));
  await m.ackAck();
  if (++seen === count) break;
}
await nc.close();
