/**
 * Every kind of change meets every fault at every one of its commands, and then each rival. The stored tree, the nodes'
 * own fields and all answers must be those of some serial order. `npm test` runs a seeded sample, and stress runs all.
 */
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { hasTransactions, isStress, useDatabase } from '../support/harness.js';
import { seeded } from '../support/random.js';
import { CHANGES, RIVALS, SQUATTER, TRASH_CHANGES, TRASH_RIVALS } from '../support/sweep/calls.js';
import { FAULTS, isWrite } from '../support/sweep/faults.js';
import { buildStage } from '../support/sweep/stage.js';

// Under stress, each kind of server gets the whole sweep with one Mongoose, and a large sample with the other.
const isWhole = isStress && hasTransactions === (process.env.TREE_MONGOOSE === 'mongoose');
const SAMPLE = Number(process.env.TREE_SWEEP_SAMPLE ?? (isWhole ? Number.POSITIVE_INFINITY : isStress ? 20 : 2));
const triesAll = isStress || process.env.TREE_SWEEP_SAMPLE !== undefined;
/** All that `npm test` tries with a history, whose entries must replay to the stored tree. */
const WITH_HISTORY = ['a move to another shop', 'a move that a descendant makes impossible'];
const WITH_TRASH = [
  ...Object.keys(CHANGES).filter((change) => /delete|cascade|merge|sync(?! of)/.test(change)),
  ...Object.keys(TRASH_CHANGES),
];
const STALL = 'the writer stalls before the command';
const faults = Object.keys(FAULTS);

/** The indexes of the commands that write, the first of which is the claim. */
const writesAmong = (sent) => [...sent.keys()].filter((at) => isWrite(sent[at]));

// Fail points belong to a whole server.
const db = useDatabase({ server: { parameters: { enableTestCommands: 1 }, routers: 1 } });

const LOCKS = [
  ...(isStress ? [['under the lease, with gaps', { transactions: false, gaps: true }]] : []),
  ['under the lease', { transactions: false }],
  ...(hasTransactions ? [['in transactions', {}]] : []),
  ['under the lease, with a history', { transactions: false, history: true }],
  ...(hasTransactions && triesAll ? [['in transactions, with a history', { history: true }]] : []),
  ['under the lease, with a trash', { transactions: false, history: true, trash: true }],
  ...(hasTransactions && triesAll ? [['in transactions, with a trash', { history: true, trash: true }]] : []),
];

describe.each(LOCKS)('%s', (lock, options) => {
  let run;
  let count = 0;
  const rivals = Object.keys({ ...RIVALS, ...(options.trash && TRASH_RIVALS) });
  afterAll(() => Number.isFinite(SAMPLE) || console.info(`The sweep made ${count} trials ${lock}.`));
  beforeAll(async () => {
    run = await buildStage(db, options);
  });

  async function expectAllRight(trials, { below }, most) {
    const wrong = [];
    for (let left = Math.min(most, trials.length); left > 0; left--) {
      const [trial] = trials.splice(below(trials.length), 1);
      const outcome = await run(trial);
      count++;
      if (outcome.wrong) wrong.push({ ...trial, command: outcome.sent.at(-1).name, ...outcome.wrong });
    }
    expect(wrong.map((each) => JSON.stringify(each))).toEqual([]);
  }

  const mergesEntries = options.history && !options.trash && options.transactions === false;
  test.runIf(mergesEntries)('a change that has stored one of its two entries stores the other', async () => {
    const change = 'a move to another shop';
    // A renewal of the lease may come at any time, so the command's index differs from one trial to the next.
    const at = ({ body }) => `${body.pipeline?.at(-1).$merge?.into}`.endsWith('_tree_history');
    let cutShort = 0;
    const fault = async (command, { answered }) => {
      await command.run({ ...command.body, pipeline: command.body.pipeline.toSpliced(-1, 0, { $limit: 1 }) });
      cutShort++;
      command.hangUp();
      await answered();
    };
    const trials = rivals.map((rival) => ({ change, at, fault, rival }));
    await expectAllRight(trials, seeded(1), trials.length);
    expect(cutShort).toBe(rivals.length);
  });

  // An undo would need the name back. This is why a successor finishes a change whose only own write was made.
  test
    .runIf(options.transactions === false && (options.trash || !options.history))
    .each(['the delete of a leaf', 'a cascade', 'a move to another shop'])(
    '%s stalls, and a plain update takes the name that it has freed',
    async (change) => {
      const trials = (await run({ change })).sent.map((_, at) => ({ change, at, fault: STALL, rival: SQUATTER }));
      await expectAllRight(trials, seeded(1), trials.length);
    },
  );

  const changes = options.trash ? WITH_TRASH : options.history && !triesAll ? WITH_HISTORY : Object.keys(CHANGES);
  describe.each(changes.map((change, index) => [change, index + 1]))('%s', (change, seed) => {
    const fitting = TRASH_CHANGES[change]?.[0].rivals ?? rivals;

    test('meets a fault', async () => {
      const { sent, wrong } = await run({ change });
      expect([wrong, sent.some(isWrite)]).toEqual([undefined, true]);
      // Up to its first write after the claim, a change has left nothing that one rival would meet and another not.
      const random = seeded(seed);
      const rivalsAt = (at) => (at < writesAmong(sent)[1] ? [random.pick(fitting)] : fitting);
      const trials = sent.flatMap((_, at) =>
        faults.flatMap((fault) => rivalsAt(at).map((rival) => ({ change, at, fault, rival }))),
      );
      await expectAllRight(trials, random, options.transactions === false ? SAMPLE : SAMPLE / 2);
    });

    // A transaction leaves nothing to recover.
    test.runIf(options.transactions === false)('stalls, and its successor meets a fault', async () => {
      const random = seeded(seed);
      const { sent } = await run({ change });
      // The stalls come after the note, which follows the claim.
      const stalls = writesAmong(sent).slice(2);
      const trials = [];
      for (const at of Number.isFinite(SAMPLE) ? [random.pick(stalls)] : stalls) {
        const { sentInRecovery } = await run({ change, at, fault: STALL, recovery: {} });
        for (const index of sentInRecovery.keys())
          for (const fault of new Set([STALL, random.pick(faults)]))
            trials.push({ change, at, fault: STALL, recovery: { at: index, fault }, rival: random.pick(fitting) });
      }
      await expectAllRight(trials, random, SAMPLE / 2);
    });
  });
});
