//! Serving a core's sockets from inside a slow script.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use hawker_engine::ServeWhileBusy;
use hawker_engine::store::Notice;

use super::clients::Clients;
use super::{Door, Order};
use crate::driver::{Driver, Wait};

/// How often the other cores are woken, so that they notice the script even if no client talks to them.
const RING_PERIOD: Duration = Duration::from_millis(20);

pub fn server<D: Driver + 'static>(
    clients: Rc<RefCell<Clients<D>>>,
    orders: Rc<mpsc::Receiver<Order>>,
    put_off: Rc<RefCell<Vec<Notice>>>,
    doors: Arc<[Door]>,
) -> ServeWhileBusy {
    let mut last_ring = Instant::now();
    Box::new(move |front| {
        if last_ring.elapsed() >= RING_PERIOD {
            last_ring = Instant::now();
            doors.iter().for_each(Door::ring);
        }
        let Ok(mut clients) = clients.try_borrow_mut() else { return };
        // The turn's own snapshot may not have been delivered yet. Writing comes before the poll, so that a socket can
        // be adopted afterwards, here or in the turn.
        clients.deliver_events(front);
        clients.write_outputs(front);
        clients.resume_reading(front);
        clients.poll(Wait::No);
        clients.deliver_events(front);
        for order in orders.try_iter() {
            match order {
                Order::Serve(accepted) => clients.adopt(accepted, front),
                Order::Notify(notice) => put_off.borrow_mut().push(notice),
                // The script cannot be unwound, and none of its writes may be seen without the others.
                Order::Stop => {
                    tracing::warn!("Stopping in the middle of a script");
                    std::process::exit(0);
                }
            }
        }
    })
}
