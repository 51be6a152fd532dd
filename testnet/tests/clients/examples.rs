//! The config files in examples/.

use shoal_testnet::*;

use crate::stage::Machine;

#[tokio::test]
async fn each_preset_has_a_valid_example() -> Result<()> {
    for preset in "apt pypi npm cargo oci huggingface maven go rpm conda".split(' ') {
        let file = format!("{}/../examples/{preset}.toml", env!("CARGO_MANIFEST_DIR"));
        assert!(std::fs::read_to_string(&file)?.contains(&format!("preset = \"{preset}\"")));
        Machine::new()?.run(binary("shoald")?, &["--check", "--config", &file]).await?;
    }
    Ok(())
}
