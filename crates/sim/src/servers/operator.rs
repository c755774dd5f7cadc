//! What happens to the servers in one run: faults and commands at random, and at the end calm.

use hawker_config::{ShutdownOptions, SyncPolicy};
use hawker_resp::Frame;

use super::audit;
use super::ledger::Holdings;
use super::world::{Ending, MS, SECOND, World};
use crate::plan::pick;
use crate::store::disk::{Call, Faults};
use crate::store::{endpoint_of, lock};

type Outcome = Result<(), String>;

pub fn run(world: &mut World) -> Outcome {
    (0..world.servers.len()).try_for_each(|server| start(world, server))?;
    // Each run has only some kinds of event, so that those are frequent.
    let events: Vec<_> = EVENTS.iter().filter(|_| world.rng.u32(..3) > 0).chain(&EVENTS[..1]).collect();
    for _ in 0..world.rng.usize(3..25) {
        if world.rng.bool() {
            await_links(world)?;
        }
        let think_ns = pick(&mut world.rng, &[MS, 20 * MS, 300 * MS]);
        world.think_ns = Some(think_ns);
        let duration_ns = world.rng.u64(..8 * think_ns);
        world.run_for(duration_ns)?;
        world.think_ns = Some(100 * MS);
        let (server, event) = (world.rng.usize(..world.servers.len()), pick(&mut world.rng, &events));
        event(world, server)?;
        recover(world, false)?;
    }
    settle(world)
}

const EVENTS: [fn(&mut World, usize) -> Outcome; 16] = [
    crash,
    crash_during_a_job,
    crash_after_a_promise,
    cut_power_everywhere,
    shut_down,
    break_disk,
    break_disk_during_a_job,
    break_disk_during_a_job,
    crash_during_a_job,
    cut_network,
    lose_primary,
    fail_over,
    rewire,
    switch_log,
    save,
    audit_all,
];

/// Gives the replicas some time to come back.
fn await_links(world: &mut World) -> Outcome {
    world.think_ns = Some(300 * MS);
    for _ in 0..20 {
        if world.servers.iter().any(|server| server.info("master_link_status").is_some_and(|status| status == "down")) {
            world.run_for(100 * MS)?;
        }
    }
    Ok(())
}

fn any_call(world: &mut World) -> Option<Call> {
    use Call::*;
    let call = pick(&mut world.rng, &[Create, Append, Sync, Sync, Rename, Remove, SyncFolder, SyncFolder, SyncFolder]);
    (world.rng.u32(..3) > 0).then_some(call)
}

fn any_crash(world: &mut World) -> Ending {
    pick(&mut world.rng, &[Ending::Kill, Ending::PowerCut])
}

fn crash(world: &mut World, server: usize) -> Outcome {
    let ending = any_crash(world);
    world.crash(server, ending);
    Ok(())
}

/// It comes between two calls to the disk.
fn plan_crash(world: &mut World, server: usize) {
    let (ending, only) = (any_crash(world), any_call(world));
    let calls = world.rng.u32(1..if only.is_some() { 7 } else { 25 });
    set_faults(world, server, Faults { only, calls_to_crash: Some(calls), ..Faults::default() });
    world.servers[server].coming_crash = ending;
}

fn set_faults(world: &mut World, server: usize, faults: Faults) {
    world.note(format_args!("the disk of server {server} has {faults:?}"));
    world.servers[server].disk.state().faults = faults;
}

fn begin_job(world: &mut World, server: usize) -> Outcome {
    let command = if world.servers[server].config.appendonly { "BGREWRITEAOF" } else { "BGSAVE" };
    world.command(server, command).map(drop)
}

fn crash_during_a_job(world: &mut World, server: usize) -> Outcome {
    plan_crash(world, server);
    world.think_ns = Some(MS);
    begin_job(world, server)?;
    world.run_until(10 * MS, |world| world.servers[server].process.is_none()).map(drop)
}

/// Runs until a write has just been promised more than that it is answered.
fn await_promise(world: &mut World) -> Outcome {
    let first = world.ledger.writes.len().saturating_sub(4);
    let weight = |world: &World| -> usize {
        let promises = world.ledger.writes[first..].iter().map(|write| write.promises);
        promises.map(|it| usize::from(it.survives_power_cut) + it.replicas).sum()
    };
    let before = weight(world);
    world.run_until(2 * SECOND, |world| weight(world) > before).map(drop)
}

fn crash_after_a_promise(world: &mut World, _: usize) -> Outcome {
    await_promise(world)?;
    crash(world, world.primary)
}

/// Each server starts on its own, so that it has only what its files do.
fn cut_power_everywhere(world: &mut World, _: usize) -> Outcome {
    await_promise(world)?;
    let servers = 0..world.servers.len();
    servers.clone().for_each(|server| world.crash(server, Ending::PowerCut));
    let primary = world.primary;
    for server in servers.clone().filter(|&server| server != primary) {
        world.servers[server].primary = None;
        start(world, server)?;
    }
    audit::check_replicas(world)?;
    restart_primary(world)?;
    servers.filter(|&server| server != primary).try_for_each(|server| follow(world, server, primary))
}

fn shut_down(world: &mut World, server: usize) -> Outcome {
    let Some(process) = world.servers[server].process.as_ref().filter(|_| world.servers[server].is_ready()) else {
        return Ok(());
    };
    process.store.handle.terminate(ShutdownOptions::default());
    world.note(format_args!("server {server} gets SIGTERM"));
    let errors = world.servers[server].disk.state().error_count;
    let has_failed = |world: &World| world.servers[server].disk.state().error_count > errors;
    world.wait_until("it has shut down", |world| world.servers[server].process.is_none() || has_failed(world))?;
    if world.servers[server].process.is_some() {
        set_faults(world, server, Faults::default());
        return shut_down(world, server);
    }
    let stopped = &world.servers[server];
    let has_files = if stopped.config.appendonly { stopped.is_logging } else { !stopped.config.save.is_empty() };
    if server == world.primary && stopped.ending == Some(Ending::Shutdown) && has_files && !has_failed(world) {
        world.ledger.writes.iter_mut().for_each(|write| write.promises.survives_kill |= write.is_on_primary);
    }
    Ok(())
}

/// The fault may last through the next events.
fn break_disk(world: &mut World, server: usize) -> Outcome {
    let faults = if world.rng.u32(..3) == 0 {
        Faults { free_bytes: Some(world.rng.usize(..500)), ..Faults::default() }
    } else {
        Faults { only: any_call(world), error_odds: Some(pick(&mut world.rng, &[1, 3, 10])), ..Faults::default() }
    };
    set_faults(world, server, faults);
    world.run_for(1200 * MS)?;
    if world.rng.u32(..4) > 0 {
        set_faults(world, server, Faults::default());
    }
    Ok(())
}

fn break_disk_during_a_job(world: &mut World, server: usize) -> Outcome {
    let only = any_call(world);
    set_faults(
        world,
        server,
        Faults { only, error_odds: Some(if only.is_some() { 3 } else { 12 }), ..Faults::default() },
    );
    world.think_ns = Some(2 * MS);
    begin_job(world, server)?;
    world.run_for(5 * MS)?;
    set_faults(world, server, Faults::default());
    Ok(())
}

fn cut_network(world: &mut World, server: usize) -> Outcome {
    let duration_ns = pick(&mut world.rng, &[0, 0, 200 * MS, 2 * SECOND, 6 * SECOND]);
    world.note(format_args!("server {server} is cut off for {} ms", duration_ns / MS));
    let mut network = lock(&world.network);
    network.isolate(server, world.now_ns + duration_ns);
    if duration_ns == 0 || world.rng.bool() {
        network.reset_links(server);
    }
    Ok(())
}

/// The primary goes on taking writes from the clients on its side.
fn lose_primary(world: &mut World, _: usize) -> Outcome {
    await_promise(world)?;
    world.note(format_args!("the primary is cut off"));
    lock(&world.network).isolate(world.primary, world.now_ns + 3 * SECOND);
    promote(world)
}

/// Makes a replica the primary, if any runs.
fn promote(world: &mut World) -> Outcome {
    let candidates = audit::check_replicas(world)?;
    let Some((server, before)) = world.rng.choice(candidates) else { return Ok(()) };
    world.servers[server].disk.state().faults = Faults::default();
    // A snapshot that it has already may replace its data first.
    let is_resyncing = world.servers[server].info("master_link_status").is_none_or(|status| status != "up");
    match world.command(server, "REPLICAOF NO ONE")? {
        None => return Ok(()),
        Some(Frame::Error(error)) if error.starts_with("LOADING") => return Ok(()),
        Some(_) => {}
    }
    let Some((_, held)) = audit::read(world, server)? else { return follow(world, server, world.primary) };
    if let Some(lost) = before.difference(&held).next().filter(|_| !is_resyncing) {
        return Err(format!("server {server} has lost write {lost} in its promotion"));
    }
    world.ledger.begin_lineage(&held, false);
    crown(world, server)
}

/// Has all others follow it.
fn crown(world: &mut World, primary: usize) -> Outcome {
    (world.primary, world.servers[primary].primary, world.servers[primary].ending) = (primary, None, None);
    (0..world.servers.len()).filter(|&server| server != primary).try_for_each(|server| follow(world, server, primary))
}

fn follow(world: &mut World, server: usize, primary: usize) -> Outcome {
    world.servers[server].primary = Some(primary);
    let endpoint = endpoint_of(primary);
    world.command(server, &format!("REPLICAOF {} {}", endpoint.host, endpoint.port))?;
    // One that was loading has refused.
    if world.servers[server].process.is_some() && world.servers[server].info("master_host") != Some(endpoint.host) {
        world.run_for(20 * MS)?;
        return follow(world, server, primary);
    }
    Ok(())
}

/// FAILOVER loses no answered write, whatever the network does meanwhile.
fn fail_over(world: &mut World, target: usize) -> Outcome {
    await_links(world)?;
    let target = if target == world.primary { (target + 1) % world.servers.len() } else { target };
    let (old, endpoint) = (world.primary, endpoint_of(target));
    [old, target].into_iter().for_each(|server| world.servers[server].disk.state().faults = Faults::default());
    world.think_ns = Some(pick(&mut world.rng, &[MS, 50 * MS]));
    let reply = world.command(old, &format!("FAILOVER TO {} {} TIMEOUT 1000", endpoint.host, endpoint.port))?;
    if !matches!(reply, Some(Frame::Status(_))) {
        return Ok(());
    }
    if world.rng.u32(..3) == 0 {
        let duration_ns = pick(&mut world.rng, &[MS, 10 * MS, 200 * MS]);
        let duration_ns = world.rng.u64(..duration_ns);
        world.run_for(duration_ns)?;
        if world.rng.bool() { cut_network(world, target)? } else { _ = world.command(old, "FAILOVER ABORT")? }
    }
    world.think_ns = Some(100 * MS);
    world.wait_until("the failover is over", |world| {
        world.servers[old].info("master_failover_state").is_none_or(|state| state == "no-failover")
    })?;
    // An abandoned one takes a moment to undo its change of role, and its last word may still be on its way.
    lock(&world.network).reset_links(old);
    world.run_for(SECOND)?;
    let has_handed_over = world.servers[old].info("role").is_some_and(|role| role == "slave");
    world.ledger.begin_term(!has_handed_over);
    crown(world, if has_handed_over { target } else { old })?;
    audit::check_primary(world)?;
    if has_handed_over && world.rng.bool() { fail_over(world, old) } else { Ok(()) }
}

/// Makes a chain of the replicas, or undoes it.
fn rewire(world: &mut World, server: usize) -> Outcome {
    let primary = world.rng.usize(..world.servers.len());
    if server == world.primary || server == primary || world.servers[primary].primary == Some(server) {
        return Ok(());
    }
    // Its new primary may be behind it, now or at any later resync.
    let since_ns = if primary == world.primary { world.now_ns + 5 * SECOND } else { u64::MAX };
    (world.servers[server].memory_since_ns, world.servers[server].files_since_ns) = (since_ns, since_ns);
    follow(world, server, primary)
}

fn switch_log(world: &mut World, server: usize) -> Outcome {
    if world.servers[server].config.appendonly {
        let turns_on = !std::mem::take(&mut world.servers[server].is_logging);
        world.servers[server].log_switches += 1;
        let reply =
            world.command(server, if turns_on { "CONFIG SET appendonly yes" } else { "CONFIG SET appendonly no" })?;
        world.servers[server].is_logging = turns_on && reply.is_some();
        if world.servers[server].process.is_some() && !turns_on && world.rng.u32(..4) > 0 {
            return switch_log(world, server);
        }
    }
    Ok(())
}

fn save(world: &mut World, server: usize) -> Outcome {
    let answered: Holdings =
        (0..world.ledger.writes.len()).filter(|&id| world.ledger.writes[id].is_on_primary).collect();
    let is_saved = matches!(world.command(server, "SAVE")?, Some(Frame::Status(_)));
    if is_saved && server == world.primary && !world.servers[server].config.appendonly {
        answered.into_iter().for_each(|id| world.ledger.writes[id].promises.survives_power_cut = true);
    }
    Ok(())
}

fn audit_all(world: &mut World, _: usize) -> Outcome {
    audit::check_primary(world).and_then(|()| audit::check_replicas(world).map(drop))
}

/// It may crash, or find its disk failing, while it starts. It is started until it is up.
fn start(world: &mut World, server: usize) -> Outcome {
    while !world.servers[server].is_ready() {
        match world.rng.u32(..8) {
            0 => plan_crash(world, server),
            1 => {
                let only = any_call(world);
                set_faults(world, server, Faults { only, error_odds: Some(8), ..Faults::default() });
            }
            _ => {}
        }
        world.start(server)?;
        let has_ended = |world: &World| world.servers[server].is_ready() || world.servers[server].process.is_none();
        if !world.run_until(10 * SECOND, has_ended)? {
            return Err(format!("no progress: server {server} never starts"));
        }
    }
    world.servers[server].disk.state().faults = Faults::default();
    Ok(())
}

fn restart_primary(world: &mut World) -> Outcome {
    let (primary, think_ns) = (world.primary, world.think_ns.take());
    // The last replies are still on their way.
    world.run_for(MS)?;
    start(world, primary)?;
    let Some((_, held)) = audit::read(world, primary)? else { return Ok(()) };
    let ending = world.servers[primary].ending.take().expect("it has ended");
    audit::check_restart(world, &held, ending)?;
    world.ledger.begin_lineage(&held, true);
    world.think_ns = think_ns;
    Ok(())
}

/// Brings back a primary, and perhaps or surely the replicas.
fn recover(world: &mut World, is_thorough: bool) -> Outcome {
    while world.servers[world.primary].process.is_none() {
        if world.rng.u32(..3) == 0 { promote(world)? } else { restart_primary(world)? }
    }
    for server in 0..world.servers.len() {
        if server != world.primary && world.servers[server].process.is_none() && (is_thorough || world.rng.u32(..3) > 0)
        {
            start(world, server)?;
        }
    }
    Ok(())
}

/// Once nothing fails any more, every request is answered, every wait is met, and all servers hold the same.
fn settle(world: &mut World) -> Outcome {
    (world.think_ns, world.steps_per_stall) = (None, u32::MAX);
    world.servers.iter().for_each(|server| server.disk.state().faults = Faults::default());
    recover(world, true)?;
    lock(&world.network).heal();
    world.note(format_args!("all is calm"));
    world.wait_until("every write is answered", |world| !world.has_pending_writes())?;
    let (primary, servers) = (world.primary, 0..world.servers.len());
    for server in servers.clone() {
        if world.servers[server].is_logging != world.servers[server].config.appendonly {
            switch_log(world, server)?;
        }
        // This also ends the pause after a halt.
        world.servers[server].primary.map_or(Ok(()), |primary| follow(world, server, primary))?;
    }
    world.wait_until("the replicas have caught up", |world| {
        let place =
            |server: usize| ["master_replid", "master_repl_offset"].map(|name| world.servers[server].info(name));
        let is_up =
            |server: usize| world.servers[server].info("master_link_status").is_some_and(|status| status == "up");
        let is_well = |server: usize| {
            ["aof_last_write_status", "aof_last_bgrewrite_status", "rdb_last_bgsave_status"]
                .into_iter()
                .zip([true, false, !world.servers[server].config.save.is_empty()])
                .all(|(name, matters)| !matters || world.servers[server].info(name).is_some_and(|it| it == "ok"))
        };
        servers
            .clone()
            .all(|server| is_well(server) && (server == primary || (is_up(server) && place(server) == place(primary))))
    })?;

    let syncs = |server: usize| {
        world.servers[server].config.appendonly && world.servers[server].config.appendfsync != SyncPolicy::Never
    };
    let direct: Vec<_> = servers.clone().filter(|&server| world.servers[server].primary == Some(primary)).collect();
    let (own_disk, replica_disks) =
        (usize::from(syncs(primary)), direct.iter().filter(|&&server| syncs(server)).count());
    let commands =
        ["SET last write".into(), format!("WAIT {} 0", direct.len()), format!("WAITAOF {own_disk} {replica_disks} 0")];
    let replies = world.call(primary, &commands)?.unwrap_or_default();
    if !matches!(replies[..], [Frame::Status(_), Frame::Integer(_), Frame::Array(_)]) {
        return Err(format!("in the calm, {commands:?} gives {replies:?}"));
    }
    for write in world.ledger.writes.iter_mut().filter(|write| write.is_on_primary) {
        write.promises.survives_power_cut |= own_disk > 0;
        (write.promises.replicas, write.promises.replica_disks) = (direct.len(), replica_disks);
    }
    audit::check_primary(world)?;
    let contents = servers.map(|server| audit::read(world, server)).collect::<Result<Vec<_>, _>>()?;
    if let Some(server) = contents.iter().position(|own| own.is_none() || *own != contents[primary]) {
        return Err(format!("server {server} has {:?}, and its primary {:?}", contents[server], contents[primary]));
    }
    world.servers.iter_mut().for_each(|server| server.files_since_ns = 0);
    cut_power_everywhere(world, primary)
}
