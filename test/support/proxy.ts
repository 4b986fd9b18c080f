/** A TCP proxy on loopback between one client and a real server, which lets a test step into any command. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { BSON } from 'mongodb';

const OP_MSG = 2013;
/** What a load balancer tells a router first: the client's address and its own. */
export const PROXY_HEADER = 'PROXY TCP4 127.0.0.1 127.0.0.1 50000 27017\r\n';
const UPKEEP = ['hello', 'isMaster', 'ismaster', 'endSessions', 'ping'];

/** Calls `onMessage` with each whole message of the wire protocol. */
function frame(socket, onMessage) {
  let pending = Buffer.alloc(0);
  socket.on('error', () => {});
  socket.on('data', (data) => {
    pending = Buffer.concat([pending, data]);
    while (pending.length >= 4 && pending.length >= pending.readInt32LE(0)) {
      const message = pending.subarray(0, pending.readInt32LE(0));
      pending = pending.subarray(message.length);
      onMessage(message);
    }
  });
}

/** A command is one document, and any number of named sequences that stand for its arrays. */
function bodyOf(message) {
  const documentAt = (at) =>
    BSON.deserialize(message.subarray(at, at + message.readInt32LE(at)), { promoteValues: false });
  let [body, arrays] = [{}, {}];
  for (let at = 21; at < message.length; at += message.readInt32LE(at) + 1) {
    if (message[at - 1] === 0) {
      body = documentAt(at);
      continue;
    }
    const [nameEnd, end, documents] = [message.indexOf(0, at + 4), at + message.readInt32LE(at), []];
    for (let next = nameEnd + 1; next < end; next += message.readInt32LE(next)) documents.push(documentAt(next));
    arrays[message.toString('utf8', at + 4, nameEnd)] = documents;
  }
  return { ...body, ...arrays };
}

function messageOf(body, requestId, responseTo) {
  const [head, bytes] = [Buffer.alloc(21), BSON.serialize(body)];
  for (const [index, value] of [21 + bytes.length, requestId, responseTo, OP_MSG].entries())
    head.writeInt32LE(value, 4 * index);
  return Buffer.concat([head, bytes]);
}

/**
 * Every command but the driver's own upkeep goes to `proxy.onCommand`, as an object with these members:
 * `run(body?)` has the server run it, or another in its place, and gives the reply; `answer(reply)` hands the client a
 * reply; `pass()` does both; `hangUp()` breaks the client's connection. `greeting` starts each connection to the server.
 */
export async function startProxy(uri, { port: target = /:(\d+)[,/]/.exec(uri)[1], greeting } = {}) {
  const sockets = new Set();
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: '127.0.0.1', port: target, noDelay: true });
    let [onReply, isHeld] = [undefined, false];
    if (greeting) server.write(greeting);
    for (const socket of [client, server]) sockets.add(socket.once('close', () => sockets.delete(socket)));
    server.once('close', () => client.destroy());
    client.once('close', () => isHeld || server.destroy());
    frame(server, (reply) => (onReply ? onReply(reply) : client.write(reply)));
    frame(client, (request) => {
      const body = request.readInt32LE(12) === OP_MSG && bodyOf(request);
      const [name] = Object.keys(body);
      if (!body || UPKEEP.includes(name)) return void server.write(request);
      const id = request.readInt32LE(4);
      isHeld = true;
      const command = {
        name,
        body,
        run: (other) =>
          new Promise((resolve) => {
            onReply = (reply) => {
              [onReply, isHeld] = [undefined, false];
              if (client.destroyed) server.destroy();
              resolve(reply);
            };
            server.write(other ? messageOf(other, id, 0) : request);
          }),
        answer: (reply) => void client.write(Buffer.isBuffer(reply) ? reply : messageOf(reply, 0, id)),
        pass: () => command.run().then(command.answer),
        hangUp: () => void client.destroy(),
      };
      proxy.onCommand(command);
    });
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  const proxy = {
    uri: `mongodb://127.0.0.1:${listener.address().port}/`,
    onCommand: (command) => command.pass(),
    passAll() {
      proxy.onCommand = (command) => command.pass();
    },
    /** The next command that meets the test. It is left to the caller, and all others pass. */
    next(test) {
      return new Promise((resolve) => {
        proxy.onCommand = (command) => {
          if (!test(command)) return command.pass();
          proxy.passAll();
          resolve(command);
        };
      });
    },
    /** Holds every command back, as if the client's process stood still, until the returned function is called. */
    freeze() {
      const [held, before] = [[], proxy.onCommand];
      proxy.onCommand = (command) => held.push(command);
      return () => {
        proxy.onCommand = before;
        for (const command of held) proxy.onCommand(command);
      };
    },
    close() {
      listener.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  return proxy;
}
