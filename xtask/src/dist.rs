//! Packs a release: the binary, and all that goes with it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::binary::Binary;

/// Each with the name that its shell looks for.
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "pincer.bash"),
    ("zsh", "_pincer"),
    ("fish", "pincer.fish"),
];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    binary: Binary,
    /// Where to put the archive and its checksum
    #[arg(long, value_name = "DIR", default_value = "target/dist")]
    out: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let binary = args.binary.get()?;
    let version = String::from_utf8(output(Command::new(&binary).arg("--version"))?)?;
    let version = version
        .split_whitespace()
        .nth(1)
        .context("the binary names no version")?;
    let name = format!("pincer-{version}-{}-{}", env::consts::ARCH, env::consts::OS);
    let stage = tempfile::tempdir()?;
    gather(&binary, &stage.path().join(&name))?;

    // Nothing of the packer's account, clock or umask goes in, so one binary gives one archive.
    let archive = output(
        Command::new("tar")
            .args([
                "--create",
                "--gzip",
                "--file=-",
                "--sort=name",
                "--mtime=2000-01-01 00:00Z",
            ])
            .args([
                "--owner=0",
                "--group=0",
                "--numeric-owner",
                "--mode=u=rwX,go=rX",
            ])
            .arg(&name)
            .current_dir(stage.path()),
    )?;
    let digest = hex::encode(Sha256::digest(&archive));
    let file = format!("{name}.tar.gz");
    fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot create {}", args.out.display()))?;
    fs::write(args.out.join(&file), archive)?;
    fs::write(
        args.out.join(format!("{file}.sha256")),
        format!("{digest}  {file}\n"),
    )?;
    println!("{}", args.out.join(file).display());
    Ok(())
}

fn gather(binary: &Path, root: &Path) -> Result<()> {
    for folder in ["completions", "man", "wit"] {
        fs::create_dir_all(root.join(folder))?;
    }
    fs::copy(binary, root.join("pincer"))?;
    fs::copy("LICENSE", root.join("LICENSE"))?;
    for entry in fs::read_dir("wit")? {
        let path = entry?.path();
        fs::copy(&path, root.join(&path))?;
    }
    let pincer = |args: &[&str]| {
        output(
            Command::new(binary)
                .args(args)
                .env_clear()
                .current_dir(root),
        )
    };
    for (shell, file) in COMPLETIONS {
        fs::write(
            root.join("completions").join(file),
            pincer(&["completions", shell])?,
        )?;
    }
    pincer(&["internal-man", "man"])?;
    fs::write(root.join("crds.yaml"), pincer(&["crd"])?)?;
    Ok(())
}

fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(output.stdout)
}
