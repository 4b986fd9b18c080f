/** Sends the history to a window. An event stream would use up one of the six connections that a browser allows. */
import type { WebSocket } from 'ws';
import { Category, latestSeq } from './model.js';

const HEARTBEAT_MS = 3000;

export async function sendHistory(socket: WebSocket): Promise<void> {
  const closed = new AbortController();
  socket.on('close', () => closed.abort()).on('error', console.error);
  let heartbeat: NodeJS.Timeout | undefined;
  try {
    let seq = await latestSeq();
    // `moves: null` makes a window that is behind read the tree. Any other window only learns that it is connected.
    const sendLatestSeq = () => socket.send(JSON.stringify({ seq, moves: null }));
    sendLatestSeq();
    heartbeat = setInterval(sendLatestSeq, HEARTBEAT_MS);
    for await (const entry of Category.watchHistory({ after: seq, signal: closed.signal })) {
      seq = entry.seq;
      socket.send(JSON.stringify(entry));
    }
  } catch (error) {
    console.error(error);
  } finally {
    clearInterval(heartbeat);
    socket.close();
  }
}
