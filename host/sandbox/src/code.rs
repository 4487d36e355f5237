//! Who pays for the memory of a module's machine code.
//!
//! Each tenant that runs a module pays for it once, however many of its rules do. Until the first one
//! does, the code is charged to a tenant that stands for all modules that are being set up.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;

use crate::account::{Account, Budgets, Charge, Shortage};

/// No namespace has this name.
const LOADING: &str = "(loading)";

pub(crate) struct CodeMemory {
    bytes: usize,
    payers: Mutex<Payers>,
}

struct Payers {
    loading: Option<Charge>,
    /// By the tenant's id.
    tenants: HashMap<u64, Weak<Charge>>,
}

impl CodeMemory {
    pub fn new(budgets: &Budgets, bytes: usize) -> Result<Self, Shortage> {
        let payers = Payers {
            loading: Some(charge(budgets, LOADING, bytes)?),
            tenants: HashMap::new(),
        };
        Ok(Self {
            bytes,
            payers: Mutex::new(payers),
        })
    }

    /// Charges the account's tenant for as long as any clone of the result lives.
    pub fn claim(&self, budgets: &Budgets, account: &Account) -> Result<Arc<Charge>, Shortage> {
        let (mut payers, tenant) = (self.payers.lock(), account.id().tenant);
        if let Some(charge) = payers.tenants.get(&tenant).and_then(Weak::upgrade) {
            return Ok(charge);
        }
        payers.loading = None;
        let charge = Arc::new(charge(budgets, account.tenant(), self.bytes)?);
        payers.tenants.retain(|_, charge| charge.strong_count() > 0);
        payers.tenants.insert(tenant, Arc::downgrade(&charge));
        Ok(charge)
    }
}

/// On an account of its own, since it outlives any one rule.
fn charge(budgets: &Budgets, tenant: &str, bytes: usize) -> Result<Charge, Shortage> {
    Charge::of(&budgets.open(tenant, "code", Instant::now()), bytes)
}
