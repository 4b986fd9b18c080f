import { createRoot } from 'react-dom/client';
import { App } from './app.js';
import { refresh } from './loading.js';

let changes: EventSource | undefined;

/** A browser allows six connections to a server, so a hidden tab gives up its own, and catches up when it is shown. */
function watchWhileVisible(): void {
  changes?.close();
  if (document.hidden) return;
  changes = new EventSource('/api/changes');
  changes.onmessage = refresh;
}

refresh();
createRoot(document.getElementById('app') as HTMLElement).render(<App />);
watchWhileVisible();
document.addEventListener('visibilitychange', watchWhileVisible);
