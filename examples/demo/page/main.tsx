import { flushSync } from 'react-dom';
import { createRoot } from 'react-dom/client';
import { refresh, start } from './actions.js';
import { App } from './app.js';

flushSync(() => createRoot(document.getElementById('app') as HTMLElement).render(<App />));
start();
// Another window may have changed the tree meanwhile.
addEventListener('focus', refresh);
