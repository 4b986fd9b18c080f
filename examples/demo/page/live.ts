/** Listens to the server's history, and connects again when the connection closes or falls silent. */
import { follow } from './loading.js';
import { update } from './store.js';

const RETRY_MS = 1000;
/** The server sends something every three seconds. */
const SILENCE_MS = 10_000;

export function listen(): void {
  const socket = new WebSocket(`ws://${location.host}/api/live`);
  let silence = setTimeout(giveUp, SILENCE_MS);
  function giveUp(): void {
    clearTimeout(silence);
    socket.onclose = null;
    socket.close();
    update({ isCutOff: true });
    setTimeout(listen, RETRY_MS);
  }
  socket.onclose = giveUp;
  socket.onmessage = ({ data }) => {
    clearTimeout(silence);
    silence = setTimeout(giveUp, SILENCE_MS);
    update({ isCutOff: false });
    follow(JSON.parse(data));
  };
}
