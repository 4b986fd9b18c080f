import { createRoot } from 'react-dom/client';
import { App } from './app.js';
import { refresh } from './loading.js';

refresh();
createRoot(document.getElementById('app') as HTMLElement).render(<App />);
// Another window may have changed the tree meanwhile.
addEventListener('focus', refresh);
