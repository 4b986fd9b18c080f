/** Runs one trial: a change meets a fault, perhaps its successor does too, a rival works, and then they all go on. */
import { setTimeout as sleep } from 'node:timers/promises';
import { checkTree, spell } from '../checker.js';
import { expireLeases, expireLocks } from '../processes.js';
import { follow } from '../replay.js';
import { storedItems } from '../trash.js';
import { CHANGES, FROM_CALLBACK, input, LOOK, RIVALS, Shops, START, TRASH_CHANGES, TRASH_RIVALS } from './calls.js';
import { FAULTS } from './faults.js';
import { applied, serialOutcomes } from './serial.js';

const FIELDS = { _id: String, shop: String, hits: Number };

const answerOf = (call, Node) =>
  call.send(Node, call.seqs).then(
    (value) => ({ value }),
    (error) => ({ code: `${error.code ?? error.name}`, isFault: error instanceof TypeError && error.stack }),
  );

export async function buildStage(db, options) {
  const schemaWith = (more) =>
    db.schema({ scope: 'shop', ...options, ...more }, FIELDS).index({ shop: 1, name: 1 }, { unique: true });
  const Rival = await db.compile(schemaWith());
  const collection = Rival.collection.name;
  const site = { admin: await db.adminOfNodes(), namespace: `${db.dbName}.${collection}` };

  async function behindProxy() {
    const { proxy, connection } = await db.connectThroughProxy();
    const Node = await db.compile(schemaWith(), { connection, collection });
    const beforeMove = () =>
      FROM_CALLBACK.send(Node).catch((error) => /^TREE_(NODE|CYCLE)/.test(error.code) || Promise.reject(error));
    const WithCallback = await db.compile(schemaWith({ beforeMove }), { connection, collection });
    for (const Model of [Node, WithCallback]) await LOOK[0].send(Model);
    return { proxy, modelFor: (call) => (call.hasCallback ? WithCallback : Node) };
  }
  const [first, successor] = [await behindProxy(), await behindProxy()];

  for (const { _id: shop, children } of input(START)) await Rival.importTree(children, { scope: { shop } });
  const { nv, dv, snv, sdv } = (await Rival.findById('S')).treeKeys();
  const far = 2n ** 53n;
  await (await Rival.findById('u')).setPosition(BigInt(nv) + far * BigInt(snv), BigInt(dv) + far * BigInt(sdv)).save();
  const planted = await db.docs(Rival);

  const expire = () => (options.transactions === false ? expireLeases : expireLocks)(db, Rival);
  /** A writer may be waiting for a lease or a transaction of its own that the fault has left behind. */
  async function without(waits) {
    for (let isDone = false; !isDone; isDone || (await expire()))
      isDone = await Promise.race([waits.then(() => true), sleep(500, false, { ref: false })]);
    return waits;
  }

  /**
   * Makes calls at once, and lets the fault have one command. `at` is that command's index, or a test that it passes.
   * Returns once the next writer may start.
   */
  async function interrupt({ proxy, modelFor }, calls, fault, at) {
    const sent = [];
    const reached = proxy.next((command) => {
      sent.push(command);
      return typeof at === 'function' ? at(command) : sent.length - 1 === at;
    });
    const answers = Promise.all(calls.map((call) => call.send && answerOf(call, modelFor(call))));
    const command = await Promise.race([reached, answers.then(() => undefined)]);
    let isEarly = !command;
    const answered = async () => {
      await without(answers);
      isEarly = true;
    };
    const afterwards = command && (await (FAULTS[fault] ?? fault)(command, { ...site, proxy, answered }));
    if (!command) proxy.passAll();
    await expire();
    const goOn = async () => {
      await afterwards?.();
      return (await without(answers)).map((answer, index) => ({ ...calls[index], answer: { ...answer, isEarly } }));
    };
    return { sent, goOn };
  }

  async function stored() {
    const docs = await db.docs(Rival);
    const shops = ['A', 'B'].map((name) => ({ name, children: checkTree(docs.filter(({ shop }) => shop === name)) }));
    const label = ({ id, name, doc }) => (doc?.hits ? `${id}:${doc.hits}` : (id ?? name));
    // An emptying that was cut off is finished by the next.
    if (options.trash) await Rival.emptyTrash({ scope: { shop: 'A' }, ids: [] });
    const items = options.trash ? await storedItems(db, Rival) : [];
    return [spell(shops, label), ...items.map((top) => spell([top], label)).sort()].join(' ');
  }

  /** Makes the calls that a change needs first. Returns its calls, and the tree that they start from. */
  async function prepare(change) {
    const calls = CHANGES[change] ?? TRASH_CHANGES[change];
    let start = Object.assign(new Shops(), options.trash && { trash: [] });
    const seqs = [];
    for (const call of calls[0].first ?? []) {
      await call.send(Rival);
      start = applied(start, call).tree;
      if (options.history) seqs.push((await Rival.getHistory({ scope: { shop: 'A' }, limit: 1 }))[0].seq);
    }
    return { start, calls: calls.map((call) => ({ ...call, seqs })) };
  }

  /** Returns the commands that the first two writers sent up to their faults, and what was wrong, if anything. */
  return async function run({ change, fault, at, rival, recovery }) {
    await Promise.all([db.clear(Rival), expire(), options.trash && db.trash(Rival).deleteMany({})]);
    await db.collection(Rival).insertMany(planted);
    const { start, calls: ownCalls } = await prepare(change);
    const replays = [];
    for (const shop of options.history ? 'AB' : '') replays.push(await follow(db, Rival, { shop }));
    const writer = await interrupt(first, ownCalls, fault, at);
    const second = recovery && (await interrupt(successor, LOOK.slice(0, 1), recovery.fault, recovery.at));
    const rivalCalls = [];
    for (const call of RIVALS[rival] ?? TRASH_RIVALS[rival] ?? rival ?? [])
      rivalCalls.push({ ...call, answer: await without(answerOf(call, Rival)) });
    await second?.goOn();
    const calls = await writer.goOn();
    if (await db.records(Rival).findOne({ note: { $exists: true } })) {
      await expire();
      for (const call of LOOK) await call.send(Rival);
    }

    const answers = [...calls, ...rivalCalls].map(({ answer }) => answer);
    const replayed = () => Promise.all(replays.map((replay) => replay({ mayReload: change === 'a rebuild' })));
    const tree = await replayed()
      .then(stored)
      .catch((error) => error.message);
    const allowed = serialOutcomes(calls, rivalCalls, start);
    const notes = await db.records(Rival).countDocuments({ note: { $exists: true } });
    // The rival meets no fault, so only the tree can refuse it.
    const isClean =
      !answers.some(({ isFault }) => isFault) &&
      rivalCalls.every(({ answer }) => !/^(Mongo|9|TREE_[BO])/.test(answer.code));
    const isRight = allowed.includes(tree) && notes === 0 && isClean;
    const wrong = isRight
      ? undefined
      : { tree, allowed, notes, answers: `${answers.map(({ code, value, isFault }) => isFault || (code ?? value))}` };
    return { sent: writer.sent, sentInRecovery: second?.sent, wrong };
  };
}
