// With no arguments a BullMQ worker. Otherwise it counts the workers, or sends those jobs, and prints the last one's result.
import { existsSync, writeFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { Queue, QueueEvents, Worker } from "bullmq";

const options = { connection: { url: process.env.QUEUE_URL } };
const ids = process.argv.slice(2);

async function work({ data: { id } }) {
  writeFileSync(`${id}.ran`, "");
  while (id.endsWith("_slow") && !existsSync("go")) await setTimeout(20);
  return `result of ${id}`;
}

if (ids.length === 0) {
  new Worker("mail", work, options).on("error", (error) => console.error(error.message));
} else if (ids[0] === "--count-workers") {
  const queue = new Queue("mail", options);
  console.log(await queue.getWorkersCount());
  await queue.close();
} else {
  const queue = new Queue("mail", options);
  const events = new QueueEvents("mail", options);
  await events.waitUntilReady();
  let job;
  for (const id of ids) job = await queue.add("work", { id }, { jobId: id });
  console.log("sent");
  console.log(await job.waitUntilFinished(events));
  await Promise.all([queue.close(), events.close()]);
}
