//! What goes wrong. No disk is ever lost, so neither may any commit be.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use es2_storage::fs::Fault;

use super::machines::Site;
use super::scheduler::OUTSIDE;
use crate::world::World;

const MOST_MACHINES: usize = 6;

fn cut(site: &Arc<Site>, cuts: Vec<(usize, Option<usize>)>, span: Duration) {
    site.net.weather.lock().cuts.extend(&cuts);
    let net = site.net.clone();
    site.scheduler.after(OUTSIDE, span, move || net.weather.lock().cuts.retain(|cut| !cuts.contains(cut)));
}

fn restart(site: &Arc<Site>, machine: usize, span: Duration) {
    let own = site.clone();
    site.crash(machine);
    site.scheduler.after(OUTSIDE, span, move || own.boot(machine));
}

/// One fault, which mends by itself within six seconds.
pub fn strike(site: &Arc<Site>) {
    let (scheduler, count) = (&site.scheduler, site.machines.lock().len());
    let (machine, other, span) =
        (scheduler.below(count as u64) as usize, scheduler.below(count as u64) as usize, scheduler.millis(50, 6000));
    let (host, running) = {
        let own = &site.machines.lock()[machine];
        (own.host.clone(), own.running.clone())
    };
    let from_peers = || (0..count).flat_map(|other| [(machine, Some(other)), (other, Some(machine))]);
    match scheduler.below(22) {
        0..4 => restart(site, machine, span),
        4 => (0..count).for_each(|machine| restart(site, machine, scheduler.millis(50, 3000))),
        5..8 => host.iter().for_each(|host| scheduler.pause(host.process, span)),
        8..10 => cut(site, vec![(machine, None)], span),
        10..12 => cut(site, from_peers().collect(), span),
        12 => cut(site, from_peers().chain([(machine, None)]).collect(), span),
        13 => cut(site, vec![(machine, Some(other))], span),
        14 => site.etcd.lock().stop(scheduler.now() + span),
        15 => {
            host.iter().for_each(|host| host.offset_us.store(scheduler.below(20_000_000) as i64 - 10_000_000, Relaxed))
        }
        16 if count < MOST_MACHINES => site.boot(site.add_machine()),
        17 => {
            let node = 1 + other as u32;
            running
                .into_iter()
                .for_each(|it| it.host.clone().spawn_blocking(Box::new(move || drop(it.cluster.drain(node)))));
        }
        18 => running.into_iter().for_each(|it| {
            let (own, host) = (site.clone(), it.host.clone());
            host.spawn_blocking(Box::new(move || {
                let _ = it.cluster.leave();
                own.scheduler.clone().after(it.host.process, Duration::ZERO, move || restart(&own, machine, span));
            }));
        }),
        19..21 => running.into_iter().for_each(|it| {
            let node = || Some(scheduler.below(count as u64 + 1) as u32).filter(|&node| node > 0);
            let pins: Vec<_> = (0..it.cluster.node.virtual_nodes as u32).map(|at| (at, node())).collect();
            it.host.clone().spawn_blocking(Box::new(move || drop(it.cluster.pin(&pins))));
        }),
        _ => site
            .store
            .inject(scheduler.below(20), [Fault::FailOnce, Fault::FailAfterEffect][scheduler.below(2) as usize]),
    }
}
