// A connection to a Waypost relay. docs/lifeline.md specifies the frames.
import { on } from "node:events";
import { URL } from "node:url";

import nacl from "tweetnacl";
import WebSocket from "ws";

import { fromBase64, hash, signedBytes, toBase64 } from "./lifeline.mjs";

/** @typedef {import("./lifeline.mjs").Json} Json */
/** @typedef {import("./lifeline.mjs").Identity} Identity */

export class Relay {
  /** @type {{ resolve: (answer: Json) => void, reject: (error: Error) => void }[]} Answers come in the order asked. */
  #waiting = [];
  #socket;
  #host;
  #hello;
  #deliveries;

  /** @param {string} url Such as ws://127.0.0.1:3001/mesh */
  constructor(url) {
    this.#host = new URL(url).hostname;
    this.#socket = new WebSocket(url);
    this.#hello = this.#answer();
    this.#deliveries = on(this.#socket, "delivery");
    this.#socket.on("message", (data) => {
      const frame = JSON.parse(data.toString());
      if (frame.kind === "mesh-hello" || frame.kind === "mesh-ok") this.#waiting.shift()?.resolve(frame);
      else if (frame.kind === "mesh-refused") this.#waiting.shift()?.reject(new Error(`${frame.reason}: ${frame.detail}`));
      else this.#socket.emit("delivery", frame);
    });
    this.#socket.on("error", (error) => this.#waiting.splice(0).forEach(({ reject }) => reject(error)));
    this.#socket.on("close", () => this.#socket.emit("error", new Error("the connection closed")));
  }

  /** Sends a message, a chunk or a request, and waits for its answer. @param {Json} frame */
  async send(frame) {
    await this.post(frame);
    return this.#answer();
  }

  /** Sends a frame that gets no answer, such as `mesh-want`. @param {Json} frame */
  async post(frame) {
    await this.#hello;
    if (this.#socket.readyState !== WebSocket.OPEN) throw new Error("the connection closed");
    this.#socket.send(JSON.stringify(frame));
  }

  /** Proves our box key. The relay then delivers what it holds for it, and whatever comes later. @param {Identity} me */
  async collect(me) {
    const challenge = fromBase64((await this.#hello).challengePK);
    const shared = nacl.box.before(challenge, me.box.secretKey);
    const proof = toBase64(hash(32, "WAYPOST_MESH_PROOF_V1", shared, challenge, me.box.publicKey, this.#host));
    return this.send({ kind: "mesh-collect", boxPK: toBase64(me.box.publicKey), host: this.#host, proof });
  }

  /** @param {string} groupId @param {Record<string, number>} from The first version wanted, by signing key. */
  follow(groupId, from = {}) {
    return this.send({ kind: "mesh-follow", groupId, from });
  }

  /** Lets the relay drop a direct message that we have dealt with. @param {Json} message */
  ack(message) {
    return this.send({ kind: "mesh-ack", boxPK: message.recipientBoxPK, keys: [toBase64(hash(16, signedBytes(message)))] });
  }

  /** The next frame that is not an answer: a message, `mesh-caught-up`, `mesh-offer`… @returns {Promise<Json>} */
  async next() {
    return (await this.#deliveries.next()).value[0];
  }

  close() {
    this.#socket.close();
  }

  /** @returns {Promise<Json>} */
  #answer() {
    return new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }));
  }
}
