import { createRoot } from 'react-dom/client';
import { App } from './app.js';
import { runShortcut } from './commands.js';
import { listen } from './live.js';
import { refresh } from './loading.js';

refresh();
listen();
addEventListener('keydown', runShortcut);
createRoot(document.getElementById('app') as HTMLElement).render(<App />);
