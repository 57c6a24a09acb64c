//! G-Part, as the paper's Algorithm 1 states it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Partition;
use super::access::AccessTest;

pub(super) fn merge(
    parts: &[Partition],
    spans: &[u64],
    access: AccessTest,
    max_span: u64,
) -> Vec<Vec<usize>> {
    let mut nodes: Vec<Option<(Partition, Vec<usize>)>> = Vec::new();
    let mut heap = BinaryHeap::new();
    let mut waiting: Vec<_> = parts
        .iter()
        .cloned()
        .enumerate()
        .map(|(at, part)| (part, vec![at]))
        .rev()
        .collect();
    loop {
        while let Some((part, group)) = waiting.pop() {
            for (at, node) in nodes.iter().enumerate() {
                let Some((other, _)) = node else { continue };
                if part.span.max(other.span) >= max_span
                    || !access.allows(part.range.join(other.range))
                {
                    continue;
                }
                let union = Partition::union([&part, other].into_iter(), spans).span;
                let overlap = part.span + other.span - union;
                if overlap > 0 {
                    heap.push((
                        (overlap as f64 / union as f64).to_bits(),
                        Reverse((at, nodes.len())),
                    ));
                }
            }
            nodes.push(Some((part, group)));
        }
        let Some((_, Reverse((a, b)))) = heap.pop() else {
            break;
        };
        if nodes[a].is_some()
            && nodes[b].is_some()
            && let (Some(a), Some(b)) = (nodes[a].take(), nodes[b].take())
        {
            waiting.push((
                Partition::union([&a.0, &b.0].into_iter(), spans),
                [a.1, b.1].concat(),
            ));
        }
    }
    nodes
        .into_iter()
        .flatten()
        .map(|(_, group)| group)
        .collect()
}
