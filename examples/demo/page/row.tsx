import type { CursorProps, DragPreviewProps, NodeRendererProps, RowRendererProps } from 'react-arborist';
import type { Branch } from '../contract.js';
import { describe, tree } from './actions.js';
import { useStore } from './store.js';
import type { Node } from './targets.js';

/** Any node can take a drop, so the widget sees them all as folders. Only those with children should say so. */
export function Row({ node, attrs, innerRef, children }: RowRendererProps<Branch>) {
  return (
    // biome-ignore lint/a11y/useKeyWithClickEvents: the tree handles the keys of all its rows
    <div
      {...attrs}
      ref={innerRef}
      role="treeitem"
      tabIndex={-1}
      aria-label={node.data.name}
      aria-expanded={hasChildren(node) ? node.isOpen : undefined}
      onFocus={(event) => event.stopPropagation()}
      onClick={node.handleClick}
    >
      {children}
    </div>
  );
}

export function RowContent({ node, style, dragHandle }: NodeRendererProps<Branch>) {
  const { oldKeys, search } = useStore();
  const { id, name, key, childCount } = node.data;
  const oldKey = oldKeys.get(id);
  return (
    <div
      ref={dragHandle}
      style={style}
      className="node"
      data-lit={hasNewKey(node, oldKeys)}
      data-dragged={node.isDragging}
      data-receiving={node.willReceiveDrop}
    >
      <span className="toggle" aria-hidden onClick={hasChildren(node) ? node.toggle : undefined} />
      {node.isEditing ? (
        <NameInput node={node} />
      ) : (
        // biome-ignore lint/a11y/noStaticElementInteractions: Enter does the same
        <span className="name" title={name} onDoubleClick={node.edit}>
          <Marked text={name} part={search?.text} />
        </span>
      )}
      {childCount > 0 && <span className="count">{childCount}</span>}
      <span className="keys">
        {oldKey && <del>{oldKey}</del>}
        <code>{key}</code>
      </span>
    </div>
  );
}

function hasChildren({ data, tree }: Node): boolean {
  return (tree.isFiltered ? data.children.length : data.childCount) > 0;
}

/** A subtree's keys follow its top's, also in the rows that were not loaded at the time. */
function hasNewKey(node: Node | null, oldKeys: Map<string, string>): boolean {
  return node !== null && (oldKeys.has(node.id) || hasNewKey(node.parent, oldKeys));
}

function Marked({ text, part }: { text: string; part?: string }) {
  const start = part ? text.toLowerCase().indexOf(part.toLowerCase()) : -1;
  if (!part || start < 0) return text;
  return (
    <>
      {text.slice(0, start)}
      <mark>{text.slice(start, start + part.length)}</mark>
      {text.slice(start + part.length)}
    </>
  );
}

function selectText(input: HTMLInputElement | null): void {
  input?.focus();
  input?.select();
}

function NameInput({ node }: { node: Node }) {
  const finish = (name: string) => (name === node.data.name ? node.reset() : node.submit(name));
  return (
    <input
      ref={selectText}
      aria-label="Name"
      defaultValue={node.data.name}
      onClick={(event) => event.stopPropagation()}
      onBlur={(event) => finish(event.currentTarget.value)}
      onKeyDown={({ key, currentTarget, nativeEvent }) => {
        if (nativeEvent.isComposing) return;
        if (key === 'Escape') currentTarget.value = node.data.name;
        if (key === 'Escape' || key === 'Enter') currentTarget.blur();
      }}
    />
  );
}

export function DropLine({ top, left }: CursorProps) {
  return <div className="drop-line" style={{ top, left }} />;
}

export function DragPreview({ mouse, isDragging }: DragPreviewProps) {
  if (!isDragging || !mouse) return null;
  return (
    <div className="drag-preview" style={{ left: mouse.x, top: mouse.y }}>
      {describe(tree().dragNodes.map(({ data }) => data))}
    </div>
  );
}
